"""The engine written on the Array API: scale, evaluate, square."""
