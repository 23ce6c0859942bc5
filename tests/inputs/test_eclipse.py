import numpy as np
import pytest
from reading import medium_of

import cem_pipeline as cem


def test_eclipse_keywords(tmp_path):
    (tmp_path / "a.grdecl").write_text(
        "-- a comment\nSPECGRID\n 3 2 2 1 F /\nNOECHO\nPORO\n12*0.2 /\n"
        "permx -- in mD\n2*1.5 3 4.0D+1\n\n5 6 5*7 .5/ done\n"
    )
    kappa = medium_of(
        tmp_path, {"file": "a.grdecl", "variable": "PERMX"}, {"spacing": dict.fromkeys("xyz", 1.0)}, "kappa"
    ).kappa
    np.testing.assert_array_equal(kappa, [[[1.5, 1.5, 3], [40, 5, 6]], [[7, 7, 7], [7, 7, 0.5]]])


DECK = "SPECGRID\n3 1 2 1 F /\nPERMX\n3*10 3*200 /\n"


def permeability(folder, deck, variable="PERMX"):
    (folder / "a.inc").write_text(deck)
    field = {"file": "a.inc", "variable": variable}
    return medium_of(folder, field, {"spacing": dict.fromkeys("xyz", 1.0)}, "kappa").kappa


@pytest.mark.parametrize(
    "deck",
    [
        DECK + "COPY\n PERMX PERMY /\n 'PERMX' 'PERMZ' /\n/\nMULTIPLY\n PERMZ 0.1 /\n/\n",
        DECK + "EQUALREG\n PORO 0.2 1 /\n/\nOPERATE\n PERMZ 6* MULTX PERMX 0.1 /\n/\n",
        DECK + "BOX\n1 1 1 1 1 1 /\nPORO\n0.3 /\nENDBOX\nRPTGRID\nPERMX PORO /\n",
        DECK + "FAULTS\n'F1' 1 1 1 1 1 2 X /\n'F2' 2 2 1 1 1 2 X /\n/\n",
        DECK + "SKIP\nMULTIPLY\nPERMX 2 /\n/\nENDSKIP\nEND\nADD\nPERMX 2 /\n/\n",
        "TITLE\nA 3 by 2 model\nINCLUDE\n'../grid/a.inc' /\nEQUALS\nPERMX 1 /\n/\nMAPUNITS\nMETRES /\nNEWTRAN\n" + DECK,
    ],
)
def test_eclipse_keywords_that_leave_the_field_alone_are_passed_over(tmp_path, deck):
    np.testing.assert_array_equal(permeability(tmp_path, deck), [[[10] * 3], [[200] * 3]])


@pytest.mark.parametrize("before", ["", "NEWTRAN\n", "NONNC\nOLDTRAN\n", "MINPV\n1e-3 /\n"])
@pytest.mark.parametrize(
    "edit",
    [
        *(f"{name}\n 'PERMX' 2 1 /\n/" for name in ("EQUALREG", "MULTIREG", "ADDREG", "OPERATER", "NEWEDIT")),
        "MULTIPLY\n PORO 2 /\n permx 2 /\n/",
        "COPYREG\n PERMY PERMX 1 /\n/",
        "BOX\n1 3 1 1 1 2 /\nPERMX\n6*5 /\nENDBOX",
        "INCLUDE\n'edits/more.inc' /",
    ],
)
def test_an_eclipse_edit_of_the_field_is_refused(tmp_path, before, edit):
    with pytest.raises(cem.InputError, match=f"{edit.split()[0]} is not applied here, and may change PERMX"):
        permeability(tmp_path, DECK + before + edit)


def test_an_eclipse_array_that_only_an_edit_makes_says_so(tmp_path):
    with pytest.raises(cem.InputError, match="line 5: COPY is not applied"):
        permeability(tmp_path, DECK + "COPY\nPERMX PERMZ /\n/", "PERMZ")


@pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")
@pytest.mark.parametrize(
    ("harmless", "telling", "message"),
    [
        ("ACTNUM\n6*1 /", "ACTNUM\n5*1 0 /", "some cells are inactive"),
        ("DZ\n6*2.5 /", "DZ\n3*2.5 3*10 /", "the cells differ in size"),
        ("ZCORN\n12*0 24*5 12*10 /", "ZCORN\n12*0 24*5 11*10 12 /", "the layers are not flat"),
        ("SPECGRID\n3 1 2 1 F /", "SPECGRID\n3 1 2 1 T /", "the grid is radial"),
    ],
)
def test_eclipse_cells_that_a_regular_grid_cannot_hold_draw_a_warning(tmp_path, harmless, telling, message):
    expected = permeability(tmp_path, DECK + harmless)
    with pytest.warns(cem.AccuracyWarning, match=f"line 5: {telling.split()[0]} says that {message}"):
        np.testing.assert_array_equal(permeability(tmp_path, DECK + telling), expected)


def test_the_array_of_a_local_refinement_is_not_taken_for_the_grids(tmp_path):
    with pytest.raises(cem.InputError, match="CARFIN is not applied"):
        permeability(tmp_path, DECK + "CARFIN\n'WELL' 1 1 1 1 1 1 3 1 2 /\nPERMX\n6*5 /\nENDFIN")
