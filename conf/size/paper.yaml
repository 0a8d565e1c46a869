# @package _global_
# Leaves an experiment as its preset has it.
{}
