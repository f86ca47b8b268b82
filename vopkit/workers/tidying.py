"""Removing the files of attempts that have ended. Only the database says which were published."""

from vopkit.store.models import JobRecord, Record
from vopkit.store.records import NotFoundError
from vopkit.store.store import Store


def tidy_after(store: Store, lease: Record) -> None:
    """For the worker itself, which may have gone on writing after everyone else had tidied up."""
    try:
        record = store.records.find(type(lease), lease.id)
    except NotFoundError:
        store.files.delete_folder(lease.folder)
        return
    if record.lease_number == lease.lease_number and record.lease_expires is not None:
        return  # an update that publishes its files may still be on its way
    if record.kept_lease != lease.lease_number:
        store.files.delete_folder(lease.result_folder())
    if record.untidy and record.state not in (record.WAITING, record.WORKING):
        tidy(store, record)


def tidy(store: Store, record: Record) -> None:
    """`record` was read at rest. The results of a lease that is claimed meanwhile are not touched."""
    remove_unpublished(store, record, record.lease_number)
    if isinstance(record, JobRecord):
        store.files.delete_folder(record.checkpoint_folder)
    store.leases.mark_tidy(record)


def remove_unpublished(store: Store, record: Record, last_lease: int) -> None:
    for number in set(range(1, last_lease + 1)) - {record.kept_lease}:
        store.files.delete_folder(record.result_folder(number))
