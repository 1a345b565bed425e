"""A result in Parquet against the truth of its simulated block: are the errors as large as they are said to be?"""

from common import header, row

ORIENTATION = ("X", "Y", "Z", "omega", "phi", "kappa")
BOUND = 1.96  # standard deviations, within which 95% of normal errors lie


def true_table(path, *names):
    """With these columns as text."""
    import pyarrow.csv

    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, "string"))
    return pyarrow.csv.read_csv(path, convert_options=as_text)


def show_errors(result, truth, key, elements):
    import numpy as np
    import pyarrow.compute as pc
    import pyarrow.parquet

    adjusted, true = pyarrow.parquet.read_table(result / f"{key}s.parquet"), true_table(truth / f"{key}s.csv", key)
    true = true.take(pc.index_in(adjusted[key], value_set=true[key].combine_chunks()))
    for element in elements:
        errors = adjusted[element].to_numpy() - true[element].to_numpy()
        if element not in "XYZ":
            errors = (errors + 180) % 360 - 180
        sigmas = adjusted[f"sigma_{element}"].to_numpy()
        true_rms, stated_rms, ratio = (np.sqrt(np.mean(one**2)) for one in (errors, sigmas, errors / sigmas))
        within = np.mean(np.abs(errors) < BOUND * sigmas)
        row(f"{key} {element}", f"{len(errors):,}", true_rms, stated_rms, f"{ratio:.4f}", f"{within:.2%}")


def show(result, truth):
    header("unknown", "number", "RMS of true errors", "of stated ones", "of true over stated", f"within {BOUND} sigma")
    show_errors(result, truth, "photo", ORIENTATION)
    show_errors(result, truth, "point", ORIENTATION[:3])
