# @package _global_
# Lost sign packets, sent once more or not.
defaults:
  - paper

sweep:
  - ["method=spfl,spfl_plus,error_free,scheduling,dds,one_bit", "method.sign_retransmissions=0,1", "seed=range(3)"]
