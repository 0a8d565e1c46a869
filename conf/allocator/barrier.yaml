name: barrier
