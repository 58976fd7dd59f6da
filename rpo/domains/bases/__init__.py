"""The series along one spatial axis. `basis.py` says what each of them provides."""
