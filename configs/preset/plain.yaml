# @package _global_
{} # the defaults of train.yaml alone: the iteration of the paper, with the l1 prior
