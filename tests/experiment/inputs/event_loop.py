"""event_loop.py WAIT_MS [POOL]: an asyncio server that waits, for at most POOL requests at once."""

import asyncio
import os
import sys

wait_ms, pool = map(int, [*sys.argv[1:], 10**6][:2])


async def main():
    connections = asyncio.Semaphore(pool)

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        async with connections:
            await asyncio.sleep(wait_ms / 1e3)
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    server = await asyncio.start_server(serve, "0.0.0.0", os.environ["RPWA_PORT"])
    await server.serve_forever()


asyncio.run(main())
