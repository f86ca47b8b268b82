"""moto's S3 server on the port given. Lines of input, `start` and `stop`, open and close the port."""

import logging
import sys
import threading

from moto.server import create_backend_app
from werkzeug.serving import make_server


def main(port):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    app, server = create_backend_app("s3"), None
    for order in sys.stdin:
        if order == "start\n":
            server = make_server("127.0.0.1", port, app, threaded=True)
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        else:
            server.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]))
