"""What a spreadsheet writes in place of a formula's value when the formula fails."""

from ivdl_torch.cautions import Caution

SPELLINGS = {
    "Excel": "#DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #GETTING_DATA #FIELD!"
    " #BLOCKED! #BUSY! #CONNECT! #EXTERNAL! #PYTHON! #TIMEOUT! #UNKNOWN!",
    "Google Sheets": "#ERROR!",
    "German": "#NV #WERT! #BEZUG! #ZAHL! #ÜBERLAUF!",
    "French": "#VALEUR! #NOM? #NOMBRE! #NUL!",
    "Spanish": "#¡DIV/0! #N/D #¡VALOR! #¡REF! #¿NOMBRE? #¡NUM! #¡NULO!",
    "Portuguese and Italian": "#VALOR! #NOME? #NÚM! #NULO! #VALORE! #RIF!",
    "Dutch": "#DEEL/0! #N/B #WAARDE! #VERW! #NAAM? #GETAL! #LEEG!",
    "Russian": "#ДЕЛ/0! #Н/Д #ЗНАЧ! #ССЫЛКА! #ИМЯ? #ЧИСЛО! #ПУСТО!",
    "LibreOffice": " ".join(f"Err:{code}" for code in range(501, 541)),
}
ERRORS = " ".join(SPELLINGS.values()).split()


def about_error_cells(place: str, count: int, *columns: str) -> Caution:
    finding = f"Error cells in {place}, such as #DIV/0!, count as missing: {count:,}."
    return Caution("skipped_input", finding, "Mend their formulas if that is wrong.", columns)
