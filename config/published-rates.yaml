# Rates shown beside ours in experiments of the kind `bias`. No computation uses them.
format: 1
source: Plecháč, Stoltz and Wang, ESAIM M2AN 55 (2021) S593-S623
rates:
  - {model: cosine, method: euler/plain, rate: 1.40, uncertainty: 0.06}
  - {model: cosine, method: taylor2/modified, rate: 1.80, uncertainty: 0.05}
