"""What plants call their columns, in lower case. A miss costs the engineer one correction."""

import re

_LABEL = r"(.*[ _.-])?({})([ _.-]?(id|no\.?|nr\.?|number|name|code))?"

BATCH = re.compile(_LABEL.format("batch|charge"))
PHASE = re.compile(_LABEL.format("phase|step|stage|operation"))
GRADE = re.compile(_LABEL.format("grade|product|recipe|sku") + "|code")
RUNNING = re.compile(
    r"(.*[ _.-])?(running|run|online|in[ _]?(service|operation)|producing)"
    r"([ _.-]?(flag|status|state))?"
)
STATE = re.compile(r"(.*[ _.-])?(state|status|mode)")
RUNS = re.compile(r"running|run|online|producing|production")
SETTING = re.compile(r"(.*[ _.:/-])?(sp|sv|set[ _]?point|target)([ _.(-].*)?")
CONCENTRATION = re.compile(r"((wt|vol|mol)\.? ?-?)?%|pp[mb][vw]?|[mµu]?(g|mol)/(k?g|m?l|n?m[3³])")
FLOW = re.compile(
    r"(.*[ _.:/-])?(throughput|flow([ _]?rate)?|(feed|production)[ _.]?rate|(line|belt)[ _.]?speed"
    r"|f[it]c?[ _-]?\d+\w?)([ _.(-].*)?"
)
FLOW_UNIT = re.compile(r"\b((k?g|t|lb|l|n?m[3³]|gal|bbl)/(s|min|hr?|d)|tph|gpm|bpd)([)\]]|$)")
UTILITY = re.compile(r"(?<![a-z])(steam|cooling|coolant|air|fuel|purge|vent)(?![a-z])")
MATERIAL = re.compile(r"raw|rm|materials?|feed(stock)?|api|incoming")

# Only at a name's start: `api_impurity` is of a raw material, and `viscosity_sp` a setting.
RESULT = re.compile(
    r"(lab(oratory)?|lims|qc|quality|results?)([ _.:/-].*)?|y\d*"
    r"|((final|product|total)[ _.-])?"
    r"(assay|yield|impurit(y|ies)|dissolution|hardness|friability|viscosity|melt[ _]?(index|flow)"
    r"|mfi|mfr|octane|colou?r|potency|tit(er|re)|uniformity|residual[ _]solvents?)"
    r"(?!.*[ _.-](sp|setpoint|target)$)([ _.(-].*)?"
    r"|(final|product)[ _.-](purity|moisture|density)"
)
VERDICT = re.compile(r"(.*[ _.-])?(class|verdict|disposition|outcome|defect)([ _.-]?type)?")
VERDICTS = re.compile(r"(pass|fail|accept|reject)(ed)?|rework|scrap|(in|on|off|out of)[ _-]?spec")
