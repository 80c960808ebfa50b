"""`server.path_prefix`. A proxy may pass the prefix on or take it off, so both paths are tried."""

import pytest
from playwright.async_api import async_playwright, expect

from gateway.config import ConfigError
from gateway.config.loading import read_config
from tests.support.programs import require_program
from tests.support.world import ADMIN_KEY, STAFF, basket, open_world, treat
from tests.web.console.test_browser import OFFLINE

PREFIX = "/apps/rewards"


@pytest.fixture(scope="module")
async def world(store_server):
    async with open_world(store_server.settings(), server={"path_prefix": f"{PREFIX}/"}) as opened:
        yield opened


@pytest.mark.parametrize("kept", [PREFIX, ""])
async def test_location_leads_to_the_order(world, kept):
    body, headers = basket(treat("gps")), {"Idempotency-Key": f"key{kept}"}
    reply = await world.api.post(f"{kept}{STAFF}/orders", json=body, headers=headers)
    assert reply.headers["Location"] == f"{PREFIX}{STAFF}/orders/{reply.json()['id']}"
    assert (await world.api.get(reply.headers["Location"])).json()["id"] == reply.json()["id"]
    assert (await world.api.get(f"{kept}{STAFF}/products")).status_code == 200


@pytest.mark.browser
async def test_try_it_out_and_the_console_stay_under_the_prefix(world):
    root, asked = world.running.url + PREFIX, []
    async with async_playwright() as playwright:
        chromium = require_program("chromium")
        browser = await playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = await browser.new_page()
        page.set_default_timeout(0)  # Swagger UI is slow under load, and pytest has a time limit
        page.on("request", lambda request: asked.append(request.url))
        await page.goto(f"{root}/docs")
        await page.locator("[data-path='/healthz']").click()
        await page.get_by_role("button", name="Try it out").click()
        async with page.expect_response("**/healthz") as answered:
            await page.get_by_role("button", name="Execute").click()
        assert (await answered.value).status == 200

        await page.goto(f"{root}/console/orders")
        await page.get_by_label("API key").fill(ADMIN_KEY)
        await page.get_by_role("button", name="Sign in").click()
        await expect(page).to_have_url(f"{root}/console/orders")
        await browser.close()
    assert [url for url in asked if not url.startswith((f"{root}/", "data:"))] == []


@pytest.mark.parametrize("prefix", ["https://example.com/rewards", "/a b", "/a/../b", "/v1/gifts"])
def test_a_prefix_is_a_plain_path_that_hides_no_route(prefix):
    with pytest.raises(ConfigError, match=r"server\.path_prefix: must"):
        read_config({"server": {"path_prefix": prefix}})
