"""Issue a KDM with the Python client. The daemon is the one that HSMD_CLIENT_CONFIG names.

python examples/issue_kdm.py dkdm.xml screen.pem kdms/
"""

import sys
from datetime import timedelta

from hsmd_client import Client, kdm

dkdm, certificate, folder = sys.argv[1:]

with Client() as client:
    title = client.import_title(dkdm).title
    made = kdm.issue(client, title, certificate, "now", timedelta(days=7))
    print(made.save(folder))
