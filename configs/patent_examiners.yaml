# Does a first patent lead a start-up to apply for more? Applications go to an examiner as if by
# lot within an art unit and year, and some examiners allow more (Farre-Mensa, Hegde and
# Ljungqvist, 2020). docs/config.md says where to get the file.
data:
  path: ../../shared/data/patent_examiners.csv.xz
  outcome: ln_total_patents_appl
  treatment: dallowed
  instrument: examiner
  strata: ind_year
  covariates: [pat_appl_year, ln_rounds_before_patent_APP]
  categorical: [examiner]
  labels:
    ln_total_patents_appl: log later applications
    dallowed: winning the first patent
    ind_year: art unit and year
    pat_appl_year: year of application
    ln_rounds_before_patent_APP: log earlier funding rounds
model:
  instrument_type: general
  random_state: 0
output: runs/patent_examiners
