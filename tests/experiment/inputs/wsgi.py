"""A WSGI app that computes for CPU_MS, and then waits for WAIT_MS as for a database."""

import os
import time


def app(_, start_response):
    until = time.thread_time() + float(os.environ["CPU_MS"]) / 1e3
    while time.thread_time() < until:
        pass
    if wait_ms := float(os.environ["WAIT_MS"]):
        time.sleep(wait_ms / 1e3)
    start_response("200 OK", [("Content-Length", "0")])
    return []
