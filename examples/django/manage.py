import os
import sys
from pathlib import Path

from django.core.management import execute_from_command_line

if __name__ == "__main__":
    # A real site would install the package with pip.
    sys.path.append(str(Path(__file__).parent / "../../clients/django"))
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "links.settings")
    execute_from_command_line(sys.argv)
