/*
 * rollback.c: dropping the fingerprints on a `metadata` node after the child has been rolled back.
 *
 * The fingerprints describe data that is gone, so reads of the restored blocks would fail.
 */
#include "checksum.h"

static int empty_table(struct viola_node *node, enum table table)
{
    uint8_t row[ROW_BYTES];
    uint64_t key = 0;

    for (int found = 0; found != -ENOENT; viola_sleep(0)) {
        struct viola_transaction transaction;

        viola_begin(node, &transaction);
        for (size_t i = 0; i < VIOLA_MAX_CHANGES; i++, key++) {
            if ((found = viola_seek(node, table, &key, NULL, row)))
                break;
            viola_delete(&transaction, table, &key);
        }
        if (found && found != -ENOENT)
            return found;

        int err = viola_commit(&transaction, VIOLA_UNORDERED);
        if (err)
            return err;
    }
    return 0;
}

static int forget_prints(struct viola_node *node)
{
    const struct checksum *checksum = viola_state(node);

    if (checksum->hasher.key && !viola_is_accepted(node))
        return viola_fail(node, -VIOLA_UNDECIDED,
                          "a volume beneath it has been rolled back; 'violactl accept %s' drops "
                          "its fingerprints, and takes the data on trust",
                          viola_name(node));

    int err = empty_table(node, PRINTS);
    if (err || (err = empty_table(node, UNREAD)) || (err = viola_sync(node)))
        return err;
    viola_log(node, "a volume beneath it has been rolled back, so blocks are unchecked until a "
                    "write or a scrub fingerprints them");
    return 0;
}

int rollback_follow(struct viola_node *node)
{
    if (!viola_given(node, "metadata") || viola_is_read_only(node))
        return 0;

    int err = viola_check_child(node, 0) == VIOLA_ROLLED_BACK ? forget_prints(node) : 0;
    if (!err)
        viola_watch(node);
    return err;
}
