# The design of Table II in Aiyagari (1994): 24 economies, each solved for its interest rate.
name: aiyagari
model: {kind: python, file: aiyagari.py}
sweep:
  deviation: [0.2, 0.4]
  persistence: [0, 0.3, 0.6, 0.9]
  aversion: [1, 3, 5]
statistics:
  gini: gini(k)
