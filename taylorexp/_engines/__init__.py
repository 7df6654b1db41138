"""The two engines that run a program, and the choice between them."""
