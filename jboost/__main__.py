"""`python -m jboost` runs the demo."""

from jboost.demo import main

if __name__ == "__main__":
    main()
