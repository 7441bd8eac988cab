name: taxes
model: {kind: python, file: own_model.py}
sweep:
  tax: [0.0, 0.1, 0.2, 0.3]
  beta: [0.95, 0.97]
