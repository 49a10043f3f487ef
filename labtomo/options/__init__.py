"""The one declaration of each option, from which come keywords, flags and the window's fields."""
