"""The first half of `make destroy`: asks, then empties the bucket, which would block the stack's deletion."""

import sys

from sgc.errors import SgcError
from sgc.fleets.aws import deployment
from sgc_worker.stores import open_store


def main() -> None:
    session, stack = deployment.open_session(instance_role=True), deployment.stack_name()
    _, outputs = deployment.stack_outputs(session, stack)
    print(f"This deletes the stack {stack!r} in {session.region_name}, with all that is in its bucket, on its EFS")
    print("and on its master instance. Run folders on this machine stay.")
    if input("Type the stack's name to go on: ").strip() != stack:
        sys.exit("Nothing was deleted.")
    if "Store" in outputs:  # A stack whose creation failed has no outputs, and nothing in its bucket.
        open_store(outputs["Store"], session).clear("")


if __name__ == "__main__":
    try:
        main()
    except (SgcError, OSError) as error:
        sys.exit(f"sgc: {error}")
    except (EOFError, KeyboardInterrupt):
        sys.exit("\nNothing was deleted.")
