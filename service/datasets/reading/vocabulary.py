"""Words that plant files use. All are matched in lower case."""

import re

# No such list is complete. It only settles doubtful columns and rows: in a mostly numeric column
# any text is missing.
BAD_VALUE = (
    r"^(#.*[!?]|#n/?[av]|#+|\[-?\d+\].*|[-–—?*.]+|\(?null\)?|n[./]?[ad]\.?|[-+]?(nan|inf|infinity)"
    r"|none|nil|error|missing|invalid|bad|bad .*|no .*data.*|no (sample|result|value)|not connect.*"
    r"|i/o timeout|shutdown|pt created|calc (failed|off)|comm fail.*|scan off|intf shut|configure"
    r"|arc off-line|out of serv.*|(over|under) range|(unit|equip) (down|fail)|failed"
    r"|pending|tbd|not tested)$"
)

CENSORED = r"^[<>≤≥]=?\s*[-+]?[0-9.,]|^(?i:[<>]?\s*(lo[dq]|bdl|bql))$"

SUMMARY_ROW = re.compile(
    r"(grand )?totals?|sum|summe|average|avg|mean|mittelwert|median|min(imum)?|max(imum)?|count"
    r"|std?\.? ?dev(iation)?|std|standard deviation|[lu][sc]l|target|(lower|upper) limit"
    r"|%? ?rsd|cv|range|low|high"
)
UNITS_ROW = re.compile(r"(eng(ineering)?\.? ?)?units?|uom|einheit(en)?")

IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|batch|lot|sample|serial|order|charge|code|grade)"
    r"([ _.-]?(id|no\.?|nr\.?|number))?"
)
# Unlike `grade` or `charge`, these are never measurements.
UNIT_ID = re.compile(r"(id|batch|lot|sample|serial)([ _.-]?(id|no\.?|nr\.?|number))?")
CLOCK = re.compile(r"(.*[ _.-])?(time|zeit|uhrzeit|heure)")
TIME = re.compile(
    r"(.*[ _.-])?(time ?stamp|t_stamp|date[ _]?time|epoch)(_m?s)?|time(_ms)?|date|ts|zeit"
)
TIME_OF_PAIR = re.compile(r"(.+?)[ _.-]+(time ?stamp|date[ _]?time|time)")
VALUE_OF_PAIR = re.compile(r"(.+?)[ _.-]+(valuey?|val)", re.IGNORECASE)

LONG_TAG = re.compile(
    r"(tag|var|point|item|signal|sensor)[ _]?(name|path|id)?"
    r"|name|variable|parameter|test|analyte|component"
)
LONG_VALUE = re.compile(
    r"(var|tag|ip_trend_|ip_|float|int|string)?[ _]?value|val|reading|result|wert"
)
LONG_TIME = re.compile(r".*(time|date|zeit|stamp).*|ts")
# A tag's column under one of these names may as well be an operator's, or a product's.
VAGUE_TAG = re.compile(r"name|item|variable|parameter|test|analyte|component")
ASSET = re.compile(r"(asset|element|equipment|device|machine|line)([ _]?(name|id))?")
QUALITY = re.compile(
    r"(data|opc|ip_trend_q)?[ _]?(quality|status|validity)([ _]?code)?"
    r"|ip_trend_qlevel|dataintegrity|(is_?)?good|(is_?)?questionable"
)
DOUBT = re.compile(r"(is_?)?(questionable|bad|suspect|invalid)")  # true condemns
QUALITY_OF_TAG = re.compile(r"(.+?)[ _.:-]+\(?(data[ _]?)?(quality|validity|status|q)\)?")
