"""Drive the daemon with nothing but pyzmq: python plain_zmq.py [ADDRESS]"""

import sys

import zmq

socket = zmq.Context().socket(zmq.REQ)
socket.rcvtimeo, socket.linger = 10_000, 0
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
params = {"mirror": "dm1", "modes": [{"n": 4, "m": 0, "amplitude": 0.3, "ratio": 0.8}]}
socket.send_json({"jsonrpc": "2.0", "id": 1, "method": "set_modes", "params": params})
reply = socket.recv_json()
print(reply["error"]["message"] if "error" in reply else reply["result"]["fit_error"])
