"""Metashape's projects: the real one of Strasbourg, and some that are made from the layout of newer ones."""

import re
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from pyproj import CRS, Transformer
from pytest import approx

import bundle
from blocks import Camera, InputError, geodesy, rotations
from tests.blocks.formats.making import RADIAL, residuals, small_block
from tests.blocks.formats.site import ORIGIN, UTM, degrees_of, noted
from tests.commands import rows_of, run

LENS = Camera("simple_opencv", RADIAL.parameters | {"p1": 1e-3, "p2": -2e-3, "k3": 0.003}, 2000, 1500)
TURN, SCALE = rotations.from_vector(np.array([0.4, -2.0, 1.0])), 12.5


def pack(path, members):
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def ply(**columns):
    rows = np.rec.fromarrays(list(columns.values()), [(name, "<i4" if name == "id" else "<f4") for name in columns])
    properties = "".join(f"property {'int' if name == 'id' else 'float'} {name}\n" for name in columns)
    return (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(rows)}\n{properties}end_header\n".encode()
        + rows.tobytes()
    )


def spaced(values):
    return " ".join(map(str, np.ravel(values)))


def in_space(block):
    """The photos' places and rotations, earth-centred if the block has a system."""
    if block.crs is None:
        return block.photos.position, block.photos.rotation
    to_earth = Transformer.from_crs(CRS(block.crs).to_3d(), 4978, always_xy=True)
    at, *ahead = (np.column_stack(to_earth.transform(*(block.photos.position + step).T)) for step in (0, *np.eye(3)))
    return at, rotations.nearest_rotation(np.stack([one - at for one in ahead], axis=2)) @ block.photos.rotation


def chunk_of(block):
    """Its elements but for the frames. The last check point is switched off, and a scale bar joins A and B."""
    lens, (position, rotation) = next(iter(block.cameras.values())).value, in_space(block)
    terms = {"f": lens("f"), "cx": lens("cx") - 1000, "cy": lens("cy") - 750, "p1": lens("p2"), "p2": lens("p1")}
    terms |= {name: lens(name) for name in ("k1", "k2", "k3")}
    lines = ['<sensors><sensor id="3" label="FC" type="frame"><resolution width="2000" height="1500"/>']
    lines += ['<calibration class="initial"><f>1</f></calibration><calibration class="adjusted">']
    lines += [*(f"<{name}>{value}</{name}>" for name, value in terms.items()), "</calibration></sensor></sensors>"]
    lines += ['<cameras><group id="0">']
    for at, (x, y, z) in enumerate(degrees_of(block.photos.position) if block.crs else block.photos.position):
        pose = np.eye(4)
        pose[:3] = TURN.T @ np.column_stack([rotation[at] * (1, -1, -1), (position[at] - position[0]) / SCALE])
        lines += [f'<camera id="{10 + at}" sensor_id="3" label="IMG_{at}"><transform>{spaced(pose)}</transform>']
        lines += [f'<reference x="{x}" y="{y}" z="{z}" sxyz="0.1" enabled="{str(at > 0).lower()}"/></camera>']
    lines += ['<camera id="99" sensor_id="3" label="blurred" enabled="false"/></group></cameras><markers>']
    for at, (name, (x, y, z)) in enumerate(zip(block.control.names, block.control.position, strict=True)):
        enabled = str(not block.control.check[at]).lower()
        lines += [f'<marker id="{at}" label="{name}"><reference x="{x}" y="{y}" z="{z}" enabled="{enabled}"/></marker>']
    length = np.linalg.norm(block.control.position[0] - block.control.position[1])
    lines += ['</markers><scalebars><scalebar id="0" label="bar"><endpoint marker_id="0"/><endpoint marker_id="1"/>']
    lines += [f'<reference d="{length}" enabled="true"/></scalebar></scalebars>']
    lines += [f"<transform><rotation>{spaced(TURN)}</rotation><translation>{spaced(position[0])}</translation>"]
    lines += [f"<scale>{SCALE}</scale></transform>"]
    if block.crs:
        lines += [f"<reference>{CRS(block.crs).to_wkt('WKT1_GDAL')}</reference>"]
        lines += [f"<camera_reference>{CRS(4326).to_wkt('WKT1_GDAL')}</camera_reference>"]
    settings = '<property name="accuracy_markers" value="0.02"/><property name="accuracy_scalebars" value="0.05"/>'
    return "\n".join([*lines, f"<settings>{settings}</settings>"])


def write_project(folder, block, kind):
    """Each photo has a further projection of a track that was deleted, and of a marker that is not pinned."""
    rows, count, cloud = block.observations, len(block.photos), '<points path="points.ply"/>'
    tables = {"points.ply": ply(x=np.zeros(len(block.points) - 5), id=np.arange(5, len(block.points)))}
    frame = [
        "<cameras>",
        *(f'<camera camera_id="{10 + at}"><photo path="../../IMG_{at}.JPG"/></camera>' for at in range(count)),
    ]
    frame += ["</cameras><markers>"]
    for at in range(count):
        own = rows.take((rows.photo == at) & (rows.point >= 4))
        tables[f"p{at}.ply"] = ply(x=own.xy[:, 0], y=own.xy[:, 1], size=np.full(len(own), 3.0), id=own.point)
        cloud += f'<projections camera_id="{10 + at}" path="p{at}.ply"/>'
    for point in range(5):
        own = rows.take(rows.point == point)
        pins = ["false" if point == photo else "true" for photo in own.photo]
        places = (
            f'<location camera_id="{10 + n}" pinned="{pin}" x="{x}" y="{y}"/>'
            for n, pin, (x, y) in zip(own.photo, pins, own.xy, strict=True)
        )
        frame += [f'<marker marker_id="{point}">', *places, "</marker>"]
    frame = "\n".join([*frame, "</markers>"])
    if kind == "psz":
        frames = f'<frames><frame id="0">{frame}<point_cloud>{cloud}</point_cloud></frame></frames>'
        document = f'<document><chunks><chunk id="0">{chunk_of(block)}{frames}</chunk></chunks></document>'
        return pack(folder / "job.psz", tables | {"doc.xml": document})
    files, chunks = folder / "job.files", '<chunk id="0" path="0/chunk.zip"/><chunk id="2" path="2/chunk.zip"/>'
    pack(files / "project.zip", {"doc.xml": f'<document><chunks active_id="2">{chunks}</chunks></document>'})
    pack(
        files / "2/chunk.zip",
        {"doc.xml": f'<chunk>{chunk_of(block)}<frames><frame path="0/frame.zip"/></frames></chunk>'},
    )
    pack(
        files / "2/0/frame.zip", {"doc.xml": f'<frame>{frame}<point_cloud path="point_cloud/point_cloud.zip"/></frame>'}
    )
    pack(files / "2/0/point_cloud/point_cloud.zip", tables | {"doc.xml": f"<point_cloud>{cloud}</point_cloud>"})
    (folder / "job.psx").write_text('<document version="1.2.0" path="{projectname}.files/project.zip"/>')
    return folder / "job.psx"


def test_the_real_project_agrees_with_the_published_block(shared, tmp_path):
    assert run("adjust", shared / "samples" / "metashape" / "sxb.psz", "-o", tmp_path, "--no-report") == 0
    assert bundle.read(shared / "samples" / "metashape" / "sxb.psz").unit == "m"
    published, misses = rows_of(shared / "blocks" / "strasbourg" / "expected" / "photos.csv"), []
    for ours, theirs in zip(rows_of(tmp_path / "photos.csv"), published, strict=True):
        assert ours["photo"] == f"{theirs['photo']}.jpg"
        for name in ("X", "Y", "Z", "omega", "phi", "kappa"):
            sigma = np.hypot(*(float(row[f"sigma_{name}"]) for row in (ours, theirs)))
            misses.append((float(ours[name]) - float(theirs[name])) / sigma)
    # The five photos move together, so the RMS has only some six degrees of freedom, and 1.5 is its 96% quantile.
    assert np.sqrt(np.mean(np.square(misses))) < 1.5 and np.abs(misses).max() < 3


@pytest.mark.parametrize(("kind", "crs"), [("psz", None), ("psx", UTM)])
def test_all_that_a_project_holds(tmp_path, kind, crs):
    truth = small_block(LENS, crs, ORIGIN, noise=0)
    block = geodesy.to_block_system(bundle.read(write_project(tmp_path, truth, kind)))
    assert (block.crs, block.photos.names) == (crs, truth.photos.names)
    assert block.cameras["FC"].parameters == approx(LENS.parameters)
    assert block.photos.position == approx(truth.photos.position, abs=1e-4)
    assert block.photos.rotation == approx(truth.photos.rotation, abs=1e-6)
    assert block.control.check.tolist() == truth.control.check.tolist() and (block.control.sigma == 0.02).all()
    assert block.navigation.position == approx(truth.photos.position[1:], abs=1e-4)
    assert (list(block.distances.start), list(block.distances.end), block.distances.sigma) == (["A"], ["B"], [0.05])
    assert len(block.observations) == len(truth.observations) - 5 and noted(block, "5 projections that are not pinned")
    places = truth.points.position[
        [int(name) if name.isdigit() else "ABCDE".index(name) for name in block.points.names]
    ]
    assert np.abs(residuals(replace(block, points=replace(block.points, position=places)))).max() < 0.01
    assert noted(block, "1 photos that are disabled") and noted(block, "Of 2 chunks") == (kind == "psx")


@pytest.mark.parametrize(("metres", "unit"), [(1, "m"), (0.001, "mm"), (0.304800609601219, "ft")])
def test_a_local_frame_has_the_unit_that_it_states(tmp_path, metres, unit):
    """The coordinates are in that unit, but the poses, the accuracies and the scale bars are in metres."""
    truth = small_block(LENS, noise=0, points=6)
    with zipfile.ZipFile(path := write_project(tmp_path, truth, "psz")) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = re.sub(
        r'<reference x="(.*?)" y="(.*?)" z="(.*?)"',
        lambda found: '<reference x="{}" y="{}" z="{}"'.format(*np.array(found.groups(), float) / metres),
        members["doc.xml"].decode(),
    )
    frame = f'<reference>LOCAL_CS["Local Coordinates",LOCAL_DATUM["Local Datum",0],UNIT["any",{metres}]]</reference>'
    block = bundle.read(pack(path, members | {"doc.xml": document.replace("<settings>", frame + "<settings>")}))
    assert (block.crs, block.unit) == (None, unit)
    assert metres * block.photos.position == approx(truth.photos.position, abs=1e-4)
    assert metres * block.control.position == approx(truth.control.position, abs=1e-4)
    assert metres * block.control.sigma == approx(0.02) and metres * block.navigation.sigma_position == approx(0.1)
    length = np.linalg.norm(truth.control.position[0] - truth.control.position[1])
    assert metres * np.append(block.distances.value, block.distances.sigma) == approx([length, 0.05])


def test_a_project_reads_nothing_outside_its_folder_and_unpacks_no_bomb(tmp_path):
    write_project(tmp_path, small_block(LENS), "psx")
    (inner := tmp_path / "inner").mkdir()
    (inner / "job.psx").write_text('<document path="../job.files/project.zip"/>')
    with pytest.raises(InputError, match="not in the project's folder"):
        bundle.read(inner / "job.psx")
    with pytest.raises(InputError, match="unpacks to over 200 times"):
        bundle.read(pack(inner / "bomb.psz", {"doc.xml": b" " * 40_000_000}))
    assert sorted(path.name for path in inner.iterdir()) == ["bomb.psz", "job.psx"]
