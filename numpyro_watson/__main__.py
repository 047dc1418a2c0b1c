"""``python -m numpyro_watson``, which is the command ``numpyro-watson``."""

from numpyro_watson.cli import main

if __name__ == "__main__":
    main()
