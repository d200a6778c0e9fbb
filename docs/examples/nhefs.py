"""Weight gain after quitting smoking: the observational NHEFS cohort, from `causaldata`.

Quitters gained more weight, and there is no evidence that this reverses for anybody. Weight
is only one result of smoking: this shows the method and is no advice.
"""

from causaldata import nhefs
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_otr import AIPW, AdaptiveOTRClassifier, BootstrapOTR

people = nhefs.load_pandas().data.dropna(subset="wt82_71")
confounders = ["age", "sex", "race", "school", "smokeintensity", "smokeyrs", "wt71"]
X, gain = people[confounders].astype(float), people.wt82_71
arm = people.qsmk.map({0: "continuing", 1: "quitting"})
rewards = AIPW(propensity_model=make_pipeline(StandardScaler(), LogisticRegression()))

rule = AdaptiveOTRClassifier(rewards=rewards, control="continuing", greater_is_better=False)
print(BootstrapOTR(rule).fit(X, arm, gain).summary())
