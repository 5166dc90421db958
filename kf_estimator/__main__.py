import sys

from kf_estimator.cli import main

if __name__ == "__main__":
    sys.exit(main())
