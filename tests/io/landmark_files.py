"""The same three points, the second of them missing, as many tools write them for the mesh `bone.ply`."""

import json

import numpy as np

POINTS = [[1.5, -2, 3], [np.nan] * 3, [4, 5.25, 6]]
FCSV = "# Markups fiducial file version = 4.10\n# CoordinateSystem = 0\n# columns = "
FCSV += "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
FCSV += '1,1.5,-2,3,0,0,0,1,1,1,0,a,"two\nlines",Node1\r,2,0\n2,7,7,7,0,0,0,1,1,1,0,b,,\r,0,0\n'
FCSV += "3,4,5.25,6,0,0,0,1,1,1,0,c,,\n"
PICKED = '<!DOCTYPE PickedPoints><PickedPoints><DocumentData/><point z="3" y="-2" x="1.5" name="a"/>'
PICKED += (
    '<point x="0" y="0" z="0" name="b" active="0"/><point x="4" y="5.25" z="6" name="c"/></PickedPoints>'
)
_MARKUPS = [
    {"coordinateSystem": "RAS", "controlPoints": [{"label": "a", "position": [1.5, -2, 3]}]},
    {"type": "ROI", "controlPoints": [{"label": "box", "position": [0, 0, 0]}]},
    {"controlPoints": [{"label": "b", "position": [7, 7, 7], "positionStatus": "preview"}]},
    {"coordinateUnits": "um", "controlPoints": [{"label": "c", "position": [-4000, -5250, 6000]}]},
]
_SCALISMO = [{"id": name, "coordinates": point} for name, point in zip("abc", POINTS, strict=True)]
_NAMED = "a,1.5,-2,3,1,1\nb,9999,9999,9999,1,1\nc,4,5.25,6,1,1\n"
_OWN, _OTHER = "1.5 -2 3\n9999 9999 9999\n4 5.25 6\n", "1 1 2\n2 2 3\n3 3 4\n"
_OWN_ROW, _OTHER_ROW = "1.5,-2,3,NA,NA,NA,4,5.25,6", "1,1,2,2,2,3,3,3,4"
_CHECKPOINT = "Version 6\nStratovan Checkpoint (TM)\n\n[Landmarks]\nNumberOfPoints: 3\nUnits: mm\n"
_CHECKPOINT += '0: 0 N 0x48 1.5 -2 3 0 0 1 "a" -1 -1\n1: 0 N 0x48 9999 9999 9999 0 0 1 "b b" -1 -1\n'
_CHECKPOINT += '2: 0 N 0x48 4 5.25 6 0 0 1 "c" -1 -1\n\n[SinglePoints]\nNumberOfSinglePoints: 1\n0: 0 0 1\n'
_MORPHOLOGIKA = "[Individuals]\n2\n[landmarks]\n3\n[dimensions]\n3\n[names]\nfirst\nbone\n[labels]\nSex\n"
_MORPHOLOGIKA += f"[rawpoints]\n'#1\n{_OTHER}\n' #2\n{_OWN}[wireframe]\n1 2\n"


def _wide(header, own="bone,", other="first,"):
    return f"{header}\n{other}{_OTHER_ROW}\n{own}{_OWN_ROW}\n".lstrip()


def _stacked(header, first, second):
    rows = ("1,1,2", "2,2,3", "3,3,4", "1.5,-2,3", "NA,NA,NA", "4,5.25,6")
    starts = (*first.split(), *second.split())
    return header + "".join(f"{start},{row}\n" for start, row in zip(starts, rows, strict=True))


# By file name: the content, the labels and the frame.
FILES = {
    "slicer.fcsv": (FCSV, "abc", "RAS"),
    "slicer_3.fcsv": ("# Fiducial List file\n# columns = label,x,y,z,sel,vis\n" + _NAMED, "abc", "RAS"),
    "plastimatch.fcsv": ("#numPoints = 3\n#label,x,y,z,sel,vis\n#" + _NAMED, ["#a", "b", "c"], "RAS"),
    "no_header.fcsv": (_NAMED, "abc", "RAS"),
    "name_column.fcsv": ("# CoordinateSystem = LPS\n# columns = Name,x,y,z,sel,vis\n" + _NAMED, "abc", "LPS"),
    "slicer.mrk.json": (json.dumps({"markups": _MARKUPS}), "abc", "RAS"),
    "scalismo.json": (json.dumps(_SCALISMO), "abc", None),
    "meshlab.PP": (PICKED.encode("utf-16"), "abc", None),
    "editor.pts": ("Version 1.0\r\n3\r\na 1.5 -2 3\r\nb 9999 9999 9999\r\nc 4 5.25e+000 6\r\n", "abc", None),
    "curves.tps": ("lm3=2\n3 -4 6\n-1 -1 -1\nCURVES=1\nPOINTS=1\n8 10,5 12\nID=x\nSCALE=0,5\n", "123", None),
    "images.tps": (f"LM3=3\n{_OTHER}IMAGE=a.ply\nID=0\nLM3=3\n{_OWN}IMAGE=C:\\bone.ply\nID=1\n", "123", None),
    "tps.txt": (f"LM3=3\n{_OWN}", "123", None),
    "editor.dta": (f"'a title\n\n1 2L 9 1 9999 Dim=3\n\nthe first\nbone\n\n{_OTHER}\n{_OWN}", "123", None),
    "code.nts": (
        '" a title\n1 2B 9 1 -7\na 1 1 2 2 2 3 3 3 4\nbone 1.5 -2 3 -7 -7 -7\n4 5.25 6',
        "123",
        None,
    ),
    "geomorph.nts": (f'"bone\n1 3 3 0 dim=3\n{_OWN}', "123", None),
    "labelled.nts": (f"1 3L 3L 0\na b c\nx y z\n{_OWN}", "abc", None),
    "morphologika.txt": (_MORPHOLOGIKA, "123", None),
    "checkpoint.ckpt": (_CHECKPOINT, ["a", "b b", "c"], None),
    "slicer.csv": ("label,r,a,s,defined\na,1.5,-2,3,1\nb,0,0,0,0\nc,4,5.25,6,1\n", "abc", "RAS"),
    "german.csv": ("Skull 7\nZ;Y;X;Point\n3;-2;1,5;a\n;;;b\n6;5,25;4;c\n", "abc", None),
    "sides.csv": ("side,x,y,z\nleft,1.5,-2,3\nleft,NA,NA,NA\nright,4,5.25,6\n", "123", None),
    "pandas.csv": ("x,y,z\n1.5,-2,3\n,,\n4,5.25,6\n", "123", None),
    "remarks.csv": ("x,y,z\n# a,1,2\n1.5,-2,3\n#7.5,1,2\n9999,9999,9999\n4,5.25,6\n", "123", None),
    "summed.txt": ("a 1.5 -2 3\nb NA NA NA\nc 4 5.25 6\nTotal 5.5 3.25 9\nMean 2.75 1.63 4.5\n", "abc", None),
    "ids.txt": ("5 1.5 -2 3\n7 NA NA NA\n8 4 5.25 6\n", "578", None),
    "odd_names.csv": ("name,x,y,z\n#1,1.5,-2,3\n%b,,,\nTotal,4,5.25,6\n", ["#1", "%b", "Total"], None),
    "hashes.csv": ("#1,1.5,-2,3\n#2,NA,NA,NA\n#3,4,5.25,6\n", ["#1", "#2", "#3"], None),
    "inner_hashes.csv": ("L #1,1.5,-2,3\nL #2,NA,NA,NA\nL #3,4,5.25,6\n", ["L #1", "L #2", "L #3"], None),
    "break.csv": (
        'name,x,y,z,note\n"a\n1",1.5,-2,3,\nb,,,,"lost,\n\n1,2"\nc,4,5.25,6,\n',
        ["a 1", *"bc"],
        None,
    ),
    "numbered.csv": (_wide("id,X1,Y1,Z1,X2,Y2,Z2,X3,Y3,Z3"), "123", None),
    "units.csv": (_wide("id,X1,Y1,Z1,X2,Y2,Z2,X3,Y3,Z3\n" + ",mm" * 9), "123", None),
    "reordered.csv": ("X10,X2,X1,Y10,Y2,Y1,Z10,Z2,Z1\n4,,1.5,5.25,,-2,6,,3\n", "123", None),
    "r.csv": (_wide('"",X,Y,Z,X.1,Y.1,Z.1,X.2,Y.2,Z.2'), "123", None),
    "geomorph.csv": (_wide(",1.X,1.Y,1.Z,2.X,2.Y,2.Z,3.X,3.Y,3.Z"), "123", None),
    "named.csv": (
        _wide("sex,who," + ",".join(f"{n}_{a}" for n in "abc" for a in "xyz"), "f,bone,", "m,a,"),
        "abc",
        None,
    ),
    "morphoj.txt": (
        _wide("Id,Size," + ",".join(f"RawCoord{n + 1}" for n in range(9)), "bone,2.5,", "a,3.5,").replace(
            ",", "\t"
        ),
        "123",
        None,
    ),
    "bare_rows.csv": (_wide(""), "123", None),
    "stacked.csv": (
        _stacked("specimen,landmark,x,y,z\n", "f,a f,b f,c", "bone,a bone,b bone,c"),
        "abc",
        None,
    ),
    "merged_cells.csv": (_stacked("animal,lm,x,y,z\n", "f,a ,b ,c", "Bone.obj,a ,b ,c"), "abc", None),
    "bare_stack.csv": (_stacked("", "f,1 f,2 f,3", "bone,1 bone,2 bone,3"), "123", None),
}
