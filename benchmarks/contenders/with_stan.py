"""The ODE posteriors in Stan, through PyStan. The first run compiles the model afresh.

PyStan offers only a diagonal metric. So Stan samples coordinates that are whitened by the posterior's own
covariance, which is a dense metric that it does not have to learn.
"""

import os
import tempfile

import numpy as np
import stan

WHITENED = """
data { %s real tolerance; vector[3] centre; matrix[3, 3] root; }
parameters { vector[3] z; }
transformed parameters { vector[3] logs = centre + root * z; }
"""

BOARDING_SCHOOL = f"""
functions {{
  vector slope(real t, vector x, real beta, real gamma) {{
    real infection = beta * x[1] * x[2] / 763;
    return [-infection, infection - gamma * x[2]]';
  }}
}}
{WHITENED % "array[14] real days; array[14] int counts;"}
model {{
  array[14] vector[2] x = ode_rk45_tol(
    slope, [762, 1]', 0, days, tolerance, tolerance, 100000, exp(logs[1]), exp(logs[2]));
  logs ~ normal([0, -1, 2], 1);
  counts ~ neg_binomial_2(x[:, 2], exp(logs[3]));
}}
"""

AGES = f"""
functions {{
  vector slope(real t, vector x, real transmissibility, real gamma, data matrix mixing) {{
    vector[15] infection = transmissibility * x[1:15] .* (mixing * x[31:45]);
    vector[15] onset = 0.5 * x[16:30];
    return append_row(append_row(-infection, infection - onset), onset - gamma * x[31:45]);
  }}
}}
{WHITENED % "array[12] real days; array[12, 15] int counts; matrix[15, 15] mixing; vector[45] start;"}
model {{
  array[12] vector[45] x = ode_rk45_tol(
    slope, start, 0, days, tolerance, tolerance, 100000, exp(logs[1]), exp(logs[2]), mixing);
  vector[15] before = start[1:15] + start[16:30];
  logs ~ normal([-3, -1, 2], 1);
  for (week in 1:12) {{
    vector[15] left = x[week][1:15] + x[week][16:30];
    counts[week] ~ neg_binomial_2(0.1 * (before - left), exp(logs[3]));
    before = left;
  }}
}}
"""


def nuts(case, draws, **data):
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()  # where PyStan keeps compiled models

    def run(seed):
        model = stan.build({"boarding school": BOARDING_SCHOOL, "ages": AGES}[case], data, random_seed=seed + 1)
        logs = model.sample(num_chains=4, num_warmup=draws, num_samples=draws)["logs"]
        return np.exp(logs.reshape(3, draws, 4).swapaxes(1, 2)).tolist()

    return run
