"""`spfl plan`: what a link will carry, lose and cost, found without training."""
