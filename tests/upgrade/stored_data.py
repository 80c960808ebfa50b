"""The upgrade itself: the old release fills a folder, and the working tree takes it over."""

from tests.upgrade import after, before
from tests.upgrade.client import path_of
from tests.upgrade.deployment import open_deployment
from tests.upgrade.history import History
from tests.upgrade.releases import WORKING_TREE

BACKUP = "rewards.backup"


async def check(release, folder):
    async with open_deployment(folder) as deployment:
        history = History(has_journal=release.version != "0.1")
        deployment.declares_retired = release.version != "0.1"
        answers, dropped = await fill(deployment, release, history)
        print(f"  the release stored {len(history.records)} orders and operations, and a backup")
        await take_over(deployment, history, answers, dropped)
        await restore(deployment, history, answers)


async def fill(deployment, release, history):
    """Returns the release's last answers by path, and those of the programme that it dropped."""
    control = deployment.control
    deployment.configure(with_retired=True)
    async with deployment.serving(release) as api:
        await history.choose_items(api)
        await before.add_failing_endpoints(api, deployment)
        await before.order_in_every_status(api, history, control)
        if release.version != "0.1":
            await before.hold_an_order(api, history)
        await before.use_the_other_features(api, history, control)
        await before.import_an_order(api, history, deployment)
        await before.spend_most_of_the_limit(api, history)
        await before.order_from_what_will_be_dropped(api, history)
        await before.raise_review_cases(api, history, control)
        order = path_of(history.forget("retired programme"))
        dropped = {path: await api.get(path) for path in (order, f"{order}/codes")}

    deployment.configure()
    async with deployment.serving(release, "api") as api:
        await before.leave_work_open(api, history, control)
        await before.crash_in_mid_send(api, history, deployment)
    await deployment.command(release, "backup", BACKUP)
    async with deployment.serving(release, "api") as api:
        return await before.read_everything(api, history), dropped


async def take_over(deployment, history, answers, dropped):
    done_before = await deployment.ledgers()
    async with deployment.serving(WORKING_TREE, "api") as api:
        await after.reads_the_same(api, answers)
        await after.keys_replay(api, history)
        await after.spend_still_counts(api, history)
        await after.journal_adds_up(api, history)
        await after.codes_and_pingbacks_are_known(api, history, deployment.control)
    await after.ledgers_show(deployment, done_before)
    print(f"  {len(answers)} answers are the same, every key replays, and spend still adds up")

    async with deployment.serving(WORKING_TREE) as api:
        await after.backlog_is_delivered(answers, deployment.receivers)
        await after.open_work_finishes(api, history, deployment.control)
        await after.journal_adds_up(api, history)
        await after.keys_replay(api, history)
        await after.import_is_remembered(api)
        await after.reads_the_same(api, after.of_settled_work(answers, history))
        deployment.configure(with_retired=True)
        await api.post("/v1/admin/reload")
        await after.reads_the_same(api, dropped)
    await after.ledgers_show(deployment, done_before + after.still_owed(history))
    print("  the backlogs are delivered, and the open work finishes once")


async def restore(deployment, history, answers):
    done_before = await deployment.ledgers()
    for receiver in deployment.receivers.values():
        receiver.answer(503)
    deployment.configure(data_dir="restored")
    await deployment.command(WORKING_TREE, "restore", BACKUP)
    async with deployment.serving(WORKING_TREE) as api:
        await after.reads_the_same(api, after.of_settled_work(answers, history))
        await api.post("/v1/admin/webhooks/resume")
        await after.backlog_is_delivered(answers, deployment.receivers)
        await after.restored_work_is_found(api, history)
        await after.import_is_remembered(api)
        await after.keys_replay(api, history)
        await after.spend_still_counts(api, history)
        await after.journal_adds_up(api, history)
    await after.ledgers_show(deployment, done_before)
    print("  the backup restores, and nothing is bought again")
