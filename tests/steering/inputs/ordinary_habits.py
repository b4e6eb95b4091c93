"""Does what works under ryu-manager. Its imports go by os-ken's name, an alias on Ryu."""

import atexit
import queue
import threading
import time

import os_ken.app.ofctl.api as ofctl
from os_ken import cfg
from os_ken.base.app_manager import OSKenApp
from os_ken.lib import hub

print("discovery:", cfg.CONF.observe_links)
atexit.register(print, "at exit")


class Habits(OSKenApp):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.threads.append(hub.spawn(self.poll))
        sum(range(2_000_000))  # long enough for a native thread to get ahead
        self.counts = queue.Queue()
        self.unflushed = open(2, "w", buffering=4096, closefd=False)  # noqa: SIM115

    def poll(self):
        threading.Thread(target=self.tell, args=[self.counts]).start()
        while True:
            self.counts.put(len(ofctl.get_datapath(self)))
            time.sleep(0.2)

    def tell(self, counts):
        while True:
            print("ofctl has", counts.get())

    def close(self):
        self.unflushed.write("closed")
