"""The smallest files that the libraries take for those of microscopes and their programs."""

import json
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


def write_czi(path, tiles, xml="<Doc/>", compression=0):
    """``tiles`` has where a plane of uint16 starts along each dimension, and the plane.

    A third entry says how many times larger than stored it is. The pixels come last in the file.
    """

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    about = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    start = 32 + 512 + len(about) + 160 + sum(32 + 20 * len(tile[0]) for tile in tiles)
    body, entries = bytearray(), bytearray()
    for place, plane, factor in ((*tile, 1)[:3] for tile in tiles):
        sizes = dict(zip("YX", plane.shape, strict=True))
        entry = struct.pack(
            "<2siqiiB5xi", b"DV", 1, start + len(body), 0, compression, 0, len(place)
        )
        for letter, first in place.items():
            size = sizes.get(letter, 1)
            covered = size * factor if letter in sizes else 1
            entry += struct.pack("<4siifi", letter.encode(), first, covered, 0, size)
        content = np.ascontiguousarray(plane, "<u2").tobytes()
        if compression in (2, 5):
            content = {2: imagecodecs.lzw_encode, 5: imagecodecs.zstd_encode}[compression](content)
        elif compression == 6:
            content = b"\3\1\1" + imagecodecs.zstd_encode(content[::2] + content[1::2])
        head = (struct.pack("<iiq", 0, 0, len(content)) + entry).ljust(256, b"\0")
        body += segment(b"ZISRAWSUBBLOCK", head + content)
        entries += entry
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, 544 + len(about), 544, 0, 0).ljust(512, b"\0")
    Path(path).write_bytes(segment(b"ZISRAWFILE", header) + about + directory + body)


def tiff_pages(pages, start=8, is_wide=False):
    """A TIFF from byte ``start`` on, and where each page is.

    A page is its uint16 planes and its further tags, as (code, type, count, bytes). The pixels
    follow the tags. ``is_wide`` gives the 64-bit offsets of NDPI.
    """
    body, places = b"", []
    for number, (planes, extra) in enumerate(pages):
        (height, width), content = planes.shape[-2:], planes.astype("<u2").tobytes()
        count = 9 + len(extra)
        places.append(start + len(body))
        first = places[-1] + 2 + 12 * count + (8 + 4 * count if is_wide else 4)
        plain = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: first, 277: 1}
        plain |= {278: height, 279: 2 * height * width}
        tags = [(code, 4, 1, struct.pack("<I", value)) for code, value in plain.items()]
        head = struct.pack("<H", count)
        for code, kind, n, value in sorted([*tags, *extra], key=lambda tag: tag[0]):
            if callable(value):  # it holds offsets
                value = value(first + len(content))
            if len(value) > 4:
                value, content = struct.pack("<I", first + len(content)), content + value
            head += struct.pack("<HHI4s", code, kind, n, value)
        following = (first + len(content)) * (number + 1 < len(pages))
        head += struct.pack(f"<Q{4 * count}x" if is_wide else "<I", following)
        body += head + content
    return body, places


def text_tag(code, text):
    return code, 2, len(text) + 1, text.encode() + b"\0"


def ome_xml(images, uuid=None):
    """``images`` has, for each, its shape ZYX and the (name, UUID, page) of each plane there is."""
    body = ""
    for number, (shape, planes) in enumerate(images):
        sizes = 'SizeZ="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeT="1"'.format(*shape)
        places = "".join(
            f'<TiffData FirstZ="{z}" IFD="{page}"><UUID FileName="{name}">{own}</UUID></TiffData>'
            for z, (name, own, page) in enumerate(planes)
            if name
        )
        body += (
            f'<Image Name="Pos{number}"><Pixels DimensionOrder="XYZCT" PhysicalSizeZ="2" {sizes}>'
            f"{places}</Pixels></Image>"
        )
    space, own = "http://www.openmicroscopy.org/Schemas/OME/2016-06", f' UUID="{uuid}"' * bool(uuid)
    return f'<?xml version="1.0"?><OME xmlns="{space}"{own}>{body}</OME>'


def write_micro_manager(name, positions, slices=None):
    """A file for each position's ZYX stack, with its index. ``name`` is as in "a_MMStack_Pos{}"."""
    shape = (slices or len(positions[0]), *positions[0].shape[1:])
    known = [f"a_MMStack_Pos{n}.ome.tif" for n in range(len(positions))]
    planes = [[(own, f"urn:{own}", z) for z in range(len(positions[0]))] for own in known]
    xml = ome_xml([(shape, each) for each in planes])
    summary = {"MicroManagerVersion": "2", "Prefix": "a", "Frames": 1, "Channels": 1}
    summary = json.dumps(summary | {"Slices": shape[0], "Positions": len(positions)}).encode()
    ratio = struct.pack("<II", 1, 1)
    tags = [(282, 5, 1, ratio), (283, 5, 1, ratio), (296, 3, 1, b"\1"), text_tag(51123, '{"a": 1}')]
    for number, stack in enumerate(positions):
        pages = [(plane, tags + [text_tag(270, xml)] * (not z)) for z, plane in enumerate(stack)]
        body, places = tiff_pages(pages, start := 40 + len(summary))
        index = np.array([(0, z, 0, number, place) for z, place in enumerate(places)], "<u4")
        head = struct.pack("<2sHI", b"II", 42, start)
        head += struct.pack("<8I", 54773648, start + len(body), 0, 0, 0, 0, 2355492, len(summary))
        tail = struct.pack("<II", 3453623, len(index)) + index.tobytes() + bytes(200)
        Path(name.format(number) + ".ome.tif").write_bytes(head + summary + body + tail)
