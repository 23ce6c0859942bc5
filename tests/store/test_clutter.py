"""What file managers drop into folders is neither data nor damage."""

import pytest
import xarray as xr
from support import files_of, write_workflow

import cem_pipeline as cem

CLUTTER = [".DS_Store", "._zarr.json", "._0", "Thumbs.db", "Desktop.ini", ".directory"]


def browse(folder):
    for each in (folder, *(path for path in folder.rglob("*") if path.is_dir())):
        for name in CLUTTER:
            (each / name).write_bytes(b"\0\0\0\1Bud1")


def test_a_browsed_store_is_whole_and_can_be_rebuilt(basis, store, cluster):
    settings = {"elements": basis.elements, "layers": 2, "client": cluster}
    whole = cem.open_basis(store).info()
    browse(store)
    assert (cem.open_basis(store).info(), bool(cem.open_basis(store).verify())) == (whole, False)
    (store / "records/patches/c/0/0/0").unlink()
    assert cem.open_basis(store).info()["patches_done"] == 29
    assert cem.build_basis(basis.medium, store, modes=2, rebuild=True, **settings).info()["complete"]


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
@pytest.mark.slow
def test_browsed_folders_are_empty_and_a_browsed_result_can_be_replaced(tmp_path, cluster, name):
    def run(end, **options):
        path = write_workflow(tmp_path / "w.toml", time={"end": end}, output={"path": name})
        cem.load_workflow(path).run(client=cluster, **options).close()
        with xr.open_dataset(tmp_path / name) as result:
            return result.time.item()

    for folder in ("basis.zarr", f"{name}.partial", *[name] * name.endswith(".zarr")):
        (tmp_path / folder).mkdir()
    browse(tmp_path)
    assert run(0.3) == 0.3
    browse(tmp_path)
    assert run(0.3) == 0.3
    assert run(0.2, overwrite=True) == 0.2


def test_a_folder_is_not_clutter_whatever_its_name(basis, tmp_path):
    (tmp_path / "._mine").mkdir()
    (tmp_path / "._mine" / "thesis.tex").write_text("mine")
    before = files_of(tmp_path)
    with pytest.raises(cem.InputError, match="not a basis store"):
        cem.build_basis(basis.medium, tmp_path, elements=basis.elements, modes=2, rebuild=True)
    assert files_of(tmp_path) == before
