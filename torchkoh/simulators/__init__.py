"""The model as the likelihood sees it: the user's function, or an emulator of its runs."""
