"""Where the organisers publish their data, and the checksums that pin it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    """The published data of one suite.

    Attributes:
        url, sha256: The archive to download.
        archive: Its name in the user's cache.
        files: The first 16 digits of the SHA-256 of each file under `JCDE_DATA`.
    """

    url: str
    sha256: str
    archive: str
    files: dict[str, str]


SOURCES = {
    "cec2010": Source(
        url="https://raw.githubusercontent.com/P-N-Suganthan/CEC2010-Constrained/"
        "5969a951dd0ff07fb0901ba7bec946c19e9ce2f9/eDEa-2010.0430.tar.gz",
        sha256="faa149d132869203e80cb2e5ad72ac6cd3e95040fe3d7070e6a308d5e07a9925",
        archive="cec2010.tar.gz",
        files={
            "Function1.mat": "ba178fddb3db40c2",
            "Function2.mat": "9063bab4916f2a25",
            "Function3.mat": "db07da24ef754571",
            "Function4.mat": "20e7e3844b686d2d",
            "Function5.mat": "79c6ef49096c7dc8",
            "Function6.mat": "7f6dbf29961cb8b2",
            "Function6_M_10D.mat": "63cec0dca91b1644",
            "Function6_M_30D.mat": "b12eee43925bb344",
            "Function7.mat": "8475eb22c6832bbf",
            "Function8.mat": "8475eb22c6832bbf",
            "Function8_M_10D.mat": "2456368a5b455aea",
            "Function8_M_30D.mat": "eb4c83c26140f4f1",
            "Function9.mat": "d3efc5007905bf4d",
            "Function10.mat": "d3efc5007905bf4d",
            "Function10_M_10D.mat": "f6a498e6684a6831",
            "Function10_M_30D.mat": "e9c05f4f4e218e9e",
            "Function11.mat": "21ca85317f71d39b",
            "Function11_M_10D.mat": "9ca0e5545fb2fb02",
            "Function11_M_30D.mat": "58afd602820ad54b",
            "Function12.mat": "11dc954ebcdfcf3b",
            "Function13.mat": "d8bfd2f221dbe642",
            "Function14.mat": "d6672f72eb84cf19",
            "Function15.mat": "d6672f72eb84cf19",
            "Function15_M_10D.mat": "2456368a5b455aea",
            "Function15_M_30D.mat": "eb4c83c26140f4f1",
            "Function16.mat": "8806088e3d106982",
            "Function17.mat": "8cb29df2b6f5d17e",
            "Function18.mat": "b2ba4f9dcfb7e262",
        },
    ),
    "cec2017": Source(
        url="https://raw.githubusercontent.com/P-N-Suganthan/CEC2017/"
        "a8426383a5afd171ca0474d02c9eb030518e0344/CEC2017%20Matlab-Sept-2024.zip",
        sha256="5188e0c57a221bec82c7326b0e22cf1524c997e59d5291a04ff309c9f609d8dd",
        archive="cec2017.zip",
        files={
            "Function1.mat": "c05a340a2fe7ad81",
            "Function2.mat": "3fde5c5db4356359",
            "Function3.mat": "e10a2a8b1b140a78",
            "Function4.mat": "8c9d897326b7a95a",
            "Function5.mat": "a6ba592619891989",
            "Function6.mat": "2960946521ff6166",
            "Function7.mat": "978cfaf8ab1cab51",
            "Function8.mat": "068ae05b8a8da166",
            "Function9.mat": "2c7a9224da1974fc",
            "Function10.mat": "72a9a7f64f39cb8a",
            "Function11.mat": "52bffcb882ef316f",
            "ShiftAndRotation.mat": "3fde5c5db4356359",
        },
    ),
    "cec2020": Source(
        url="https://raw.githubusercontent.com/P-N-Suganthan/2020-RW-Constrained-Optimisation/"
        "a148874a233f9fb8fa82fdae3b5739d1bba7020d/SOFTWARE.zip",
        sha256="ad5f679d6cf46e690fce27f0e5cd79fdceb3aa4323948adb1b65e4863ed9b825",
        archive="cec2020.zip",
        files={
            "FunctionPS11_B.txt": "7bb591372f2fefd2",
            "FunctionPS11_G.txt": "b84e5776997dc248",
            "FunctionPS11_P.txt": "ff2381360faeaa25",
            "FunctionPS11_Q.txt": "a74e4de234963234",
            "FunctionPS14_linedata.txt": "a12b6e134acf7977",
            "FunctionPS1_B.txt": "3349b51cb1660636",
            "FunctionPS1_G.txt": "c2e8b4d98d5dece8",
            "FunctionPS1_P.txt": "4b3f5cf557990856",
            "FunctionPS1_Q.txt": "6015bb8ef4d175b2",
            "FunctionPS2_B.txt": "ea2b68673ac374b3",
            "FunctionPS2_G.txt": "c591a7d5a7f29263",
            "FunctionPS2_P.txt": "9ba17be3d481ba87",
            "FunctionPS2_Q.txt": "e9d990d7778d0fa5",
            "FunctionRM_dairy.txt": "bdc8f9c7ac822775",
            "FunctionRM_feed.txt": "47f93abacf733941",
        },
    ),
}
