"""Product pictures, drawn on request so that a catalogue looks right offline."""

import zlib
from html import escape
from textwrap import shorten
from urllib.parse import quote

from aiohttp import web

# Line drawings on a 24 by 24 grid, by the first word of a category.
_ICONS = {
    "audio": "M4 15v-3a8 8 0 0 1 16 0v3M4 14h3v6H4zM17 14h3v6h-3z",
    "kitchen": "M4 9h13v6a5 5 0 0 1-5 5H9a5 5 0 0 1-5-5zM17 11h1a3 3 0 0 1 0 6h-1M8 3v3M13 3v3",
    "home": "M8 3h8l3 9H5zM12 12v8M8 20h8",
    "outdoors": "M2 20 9 6l4 8 3-4 6 10zM18 4v2M17 5h2",
    "accessories": "M6 12a6 6 0 1 0 12 0 6 6 0 1 0-12 0M12 9v3l2 1M9 6l1-4h4l1 4M9 18l1 4h4l1-4",
    "food": "M7 3h10v5a5 5 0 0 1-10 0zM12 13v7M8 20h8M7 7h10",
    "spa": "M12 3c4 5 6 8 6 11a6 6 0 0 1-12 0c0-3 2-6 6-11zM9 14a3 3 0 0 0 3 3",
    "stays": "M3 6v13M3 16h18v3M21 16v-3a3 3 0 0 0-3-3h-7v6M6 12h2",
    "gift": "M3 8h18v4H3zM5 12v9h14v-9M12 8v13M12 8C5 8 7 0 12 8c5-8 7 0 0 0",
}


def picture_url(base_url: str, category: str, name: str) -> str:
    return f"{base_url}/pictures/{category.split()[0].lower()}/{quote(name, safe='')}.svg"


async def serve_picture(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    icon = _ICONS.get(request.match_info["icon"], _ICONS["gift"])
    hue = zlib.crc32(name.encode(errors="replace")) % 360
    drawing = f"""<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 350 350">
<linearGradient id="g" x2="1" y2="1"><stop stop-color="hsl({hue},62%,56%)"/>
<stop offset="1" stop-color="hsl({hue + 40},58%,32%)"/></linearGradient>
<rect width="350" height="350" fill="url(#g)"/>
<g fill="#fff" opacity=".1"><circle cx="310" cy="30" r="110"/><circle cx="20" cy="340" r="90"/></g>
<path d="{icon}" transform="translate(109 90) scale(5.5)" fill="none" stroke="#fff"
 stroke-width="1.1" stroke-linecap="round" stroke-linejoin="round"/>
<text x="175" y="262" text-anchor="middle" font-family="system-ui,sans-serif" font-size="17"
 font-weight="600" fill="#fff">{escape(shorten(name, 32, placeholder="…"))}</text></svg>"""
    cache = {"Cache-Control": "max-age=86400"}
    return web.Response(text=drawing, content_type="image/svg+xml", headers=cache)
