"""The service of flask.yaml: counts the words of a text, and signs the count."""

import hashlib
import os

from flask import Flask, request

app = Flask(__name__)


@app.post("/count")
def count():
    text = request.get_json()["text"]
    mark = hashlib.pbkdf2_hmac("sha256", text.encode(), b"rpwa", int(os.environ["ROUNDS"]))
    return {"words": len(text.split()), "mark": mark.hex()}
