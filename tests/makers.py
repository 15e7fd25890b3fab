"""The smallest files that the makers' libraries take for Leica's and Zeiss's."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

LEICA_SETTINGS = (
    '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.2" '
    'RefractionIndex="1.33" PinholeAiry="0.8"><DetectorList><Detector Channel="1" IsActive="1"/>'
    '<Detector Channel="2" IsActive="0"/><Detector Channel="3" IsActive="1"/></DetectorList>'
    '<Spectro><MultiBand Channel="1" LeftWorld="430" RightWorld="470" DyeName="Leica/DAPI"/>'
    '<MultiBand Channel="3" LeftWorld="500" RightWorld="540" DyeName="Leica/EGFP"/></Spectro>'
    "</ATLConfocalSettingDefinition></Attachment>"
)


def write_lif(path, images):
    """``images`` has ZCYX arrays of uint8 by name. Voxels are 0.5 x 0.1 x 0.1 um."""
    elements = ""
    blocks = b""
    for name, pixels in images.items():
        (depth, _, height, width), strides = pixels.shape, pixels.strides
        stains = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
            f'NameOfMeasuredQuantity="" '
            f'Unit="" LUTName="{colour}" IsLUTInverted="0" BytesInc="{n * strides[1]}" BitInc="0"/>'
            for n, colour in enumerate(("Blue", "Green"))
        )
        axes = (1, width, 1e-7, 1), (2, height, 1e-7, width), (3, depth, 5e-7, strides[0])
        dimensions = "".join(
            f'<DimensionDescription DimID="{number}" NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * step}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for number, n, step, stride in axes
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{stains}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{LEICA_SETTINGS}</Image>"
            f'</Data><Memory Size="{pixels.nbytes}" MemoryBlockID="{name}"/></Element>'
        )
        head = struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 42, pixels.nbytes, 42, len(name))
        blocks += head + name.encode("utf-16-le") + pixels.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 42, len(xml))
    Path(path).write_bytes(head + xml.encode("utf-16-le") + blocks)


def write_czi(path, tiles, xml, compression=0):
    """``tiles`` has pairs: where a plane of uint16 starts along each dimension, and the plane."""

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    start, body, entries = 32 + 512, b"", b""
    for place, plane in tiles:
        sizes = dict(zip("YX", plane.shape, strict=True))
        entry = struct.pack(
            "<2siqiiB5xi", b"DV", 1, start + len(body), 0, compression, 0, len(place)
        )
        for letter, first in place.items():
            size = sizes.get(letter, 1)
            entry += struct.pack("<4siifi", letter.encode(), first, size, 0, size)
        content = np.ascontiguousarray(plane, "<u2").tobytes()
        if compression in (2, 5):
            content = {2: imagecodecs.lzw_encode, 5: imagecodecs.zstd_encode}[compression](content)
        elif compression == 6:
            content = b"\3\1\1" + imagecodecs.zstd_encode(content[::2] + content[1::2])
        head = (struct.pack("<iiq", 0, 0, len(content)) + entry).ljust(256, b"\0")
        body += segment(b"ZISRAWSUBBLOCK", head + content)
        entries += entry
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    about = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    places = start + len(body), start + len(body) + len(directory)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, *places, 0, 0).ljust(512, b"\0")
    Path(path).write_bytes(segment(b"ZISRAWFILE", header) + body + directory + about)
