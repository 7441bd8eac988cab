"""`bellmanlp paper`: the experiments of Trick and Zin (1997), run again."""
