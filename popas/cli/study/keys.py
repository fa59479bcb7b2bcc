"""The keys of a study file, and what each takes. Where nothing is said here, it is as for `minimize`."""

import inspect

from popas.api import minimize

OWN_WORDS = {
    "simulate": 'A Python function, as "file.py:function". Give this or `command`.',
    "command": "A program: a table of the keys under *command*, or just its command line.",
    "bounds": "The variables, by name or as a list: each `[low, high]`, or a table of the keys under *bounds*.",
    "x0": "Where a local search starts: `{ length = 3, current = 0.5 }`, or a list. Fixed variables may be left out. "
    "Without it, the whole box is searched for its minima.",
    "formulas": 'A table of lines like `ratio = "CL / CD"`. Each name then serves wherever that of an output does.',
    "objective": 'What to minimize: the name of an output, a formula, "file.py:function" of x and the outputs, or a table '
    "of the keys under *objective*. A list gives several. Left out: the one number returned, or the output `f`.",
    "constraints": "A list of tables of the keys under *constraints*.",
    "partials": 'The output that holds derivatives: its name, or `{ output = "gradient", variables = ["length"] }`.',
    "method": "A method's name, or a table with `name` and the options of its class. An option that is itself a "
    "method is again a name or a table.",
    "bank": "The file of all evaluations; an existing one is resumed. Left out: the study's own name with `.h5`.",
    "max_time": "Seconds for one run. No evaluation starts that is unlikely to end within them.",
    "callback": '"file.py:function", called after each evaluation with the result so far. Returning True stops gently.',
    "workers": 'A number of local processes, "auto" for as many as fit, or "file.py:executor". Under `mpiexec` or '
    "`srun` the ranks take their place.",
    "jobs": "A table that makes each evaluation a batch job of its own, with the keys under *jobs*.",
    "jobscript": "A table of options for `popas jobscript`, such as `site`, `account` and `time`. Its flags override them.",
}
KEYS = tuple(dict.fromkeys([*OWN_WORDS, *inspect.signature(minimize).parameters]))

VARIABLE = {"type": '"real" (the default), "integer" or "categorical". With `choices` it may be left out.'}
OBJECTIVE = {
    "maximize": "A name or a formula, to maximize it; or true, to maximize what the other keys describe.",
    "type": '"sum-of-squares", "sum-of-abs" or "max-of", of the residuals (output - data) / sigma; or "composite".',
    "output": "The output or formula that is compared with the data. Left out: the only one.",
    "data": 'The measurements: a number, a list, "file.py:name", or a table of the keys under *data and sigma*.',
    "sigma": "The standard deviations of the measurements, in the same forms.",
    "h": 'For "composite": a cheap, smooth "file.py:function" of x and the outputs.',
    "cheap": 'For "composite": the variables that only `h` reads.',
}
DATA = {
    "file": "A CSV file or a workbook (`.xlsx`, `.xls`, `.ods`).",
    "column": "The column's title. A list of titles is taken row by row.",
    "decimal": 'The decimal mark, "." or ",", if the file leaves it in doubt.',
    "sheet": "The workbook's sheet, if more than one has such a column.",
}
CONSTRAINT = {
    "name": "The output or formula to limit. Evaluations on the way may violate a limit on outputs.",
    "formula": "An expression to limit. If it reads variables alone, no evaluation violates it.",
    "coefficients": "A linear constraint on the variables: a table by name, a row or a matrix. Never violated.",
    "function": 'A cheap "file.py:function" of x. Never violated.',
    "lower": "The least value allowed: a number, or a list with one for each element.",
    "upper": "The greatest value allowed. Equal limits make an equality.",
    "tolerance": "How far an output may pass its limit and still count as feasible.",
}
