"""Fit a model of dense.py with rabbit, on one thread. Print the time, and the tested value with its error.

The time is that of its minimiser and covariance, with the tracing that TensorFlow does on the way. Its
systematics multiply the yields where ours add to them, so the two fits agree only to first order.
"""

import json
import sys
import time
from pathlib import Path

import hist
import numpy as np
import tensorflow as tf

tf.config.threading.set_intra_op_parallelism_threads(1)
tf.config.threading.set_inter_op_parallelism_threads(1)

from bin.rabbit_fit import make_parser  # noqa: E402
from rabbit import fitter, inputdata, tensorwriter, tfhelpers  # noqa: E402

WEIGHT = 0.25


def write(model, folder):
    nominal, shifts, widths = model["nominal"], model["shifts"], model["widths"]
    axis = hist.axis.Integer(0, nominal.shape[1], underflow=False, overflow=False)

    def histogram(values, weight=1.0):
        return hist.Hist(axis, storage="Weight", data=np.stack([values, weight * values], axis=-1))

    writer = tensorwriter.TensorWriter()
    writer.add_channel([axis], "ch0")
    writer.add_data(histogram(model["data"]))
    for i, row in enumerate(nominal):
        writer.add_process(histogram(row, WEIGHT), f"p{i}", signal=widths[i] == np.inf)
        if widths[i] < np.inf:
            writer.add_systematic(histogram(row * (1 + widths[i])), f"rate{i}", f"p{i}", "ch0")
    for sample in np.unique(model["samples"]):
        own = model["samples"] == sample
        for i, shift in enumerate(shifts[own].T, len(nominal)):
            up = nominal[sample] + np.bincount(model["bins"][own], shift, nominal.shape[1])
            writer.add_systematic(histogram(up), f"p{i}", f"p{sample}", "ch0", constrained=widths[i] < np.inf)
    writer.write(str(folder), "model.hdf5")
    return str(folder / "model.hdf5")


def main():
    model = dict(np.load(sys.argv[1]))
    path = write(model, Path(sys.argv[1]).parent)
    sys.argv[1:] = [path, "--allowNegativePOI", "--binByBinStatType", "gamma"]
    data = inputdata.FitInputData(path, None)
    fit = fitter.Fitter(data, make_parser())
    fit.defaultassign()
    fit.set_nobs(data.data_obs)
    started = time.process_time()
    fit.minimize()
    covariance = np.asarray(tfhelpers.edmval_cov(*fit.loss_val_grad_hess()[1:])[1])
    seconds, i = time.process_time() - started, fit.parms.astype(str).tolist().index(f"p{model['tested']}")
    print(json.dumps([seconds, float(fit.x[i]), covariance[i, i] ** 0.5]))


if __name__ == "__main__":
    main()
