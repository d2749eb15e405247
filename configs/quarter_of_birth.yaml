# What does one more year of school add to wages? Men born early in the year could leave school
# sooner (Angrist and Krueger, 1991). docs/config.md says where to get the file.
data:
  path: ../../shared/data/angrist_krueger_1980.csv.xz
  outcome: lwage
  treatment: education
  instrument: qob
  covariates: [yob, black]
  categorical: [qob, yob]
  labels:
    lwage: log weekly wage
    education: years of school
    qob: quarter of birth
    yob: year of birth
model:
  instrument_type: general
  treatment_type: dose
  random_state: 0
output: runs/quarter_of_birth
