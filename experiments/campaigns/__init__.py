"""What runs a campaign: its jobs, their engines, the user's own code, and the exports."""
