"""The paper's study of J again, on the reference channels medium in place of the generated one."""

import numpy as np
from common import channels, scratch

import cem_pipeline as cem
from cem_pipeline.study.tables import format_table

if __name__ == "__main__":
    with scratch() as folder:
        np.save(folder / "kappa.npy", channels(100))
        study = cem.write_example("paper", folder) / "example1-modes.toml"
        study.write_text(study.read_text().replace(', "enriched"', "") + '[medium]\nkappa = { file = "kappa.npy" }\n')
        print(format_table(cem.run_study(study)))
