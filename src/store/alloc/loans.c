/*
 * loans.c: the list of loans, and the places in them.
 *
 * Loans are used in the order of their serials, and the root says how far that has got.
 *
 * Invariants:
 *  - The list in memory changes only with the rows of the table, also during recovery.
 *  - A loan that the durable root has as recalled gives no new places, so recovery cannot use one
 *    that has ended since.
 */
#include <string.h>

#include "store/journal/transaction.h"

#define RUNS_PER_PROVISION 16

static uint64_t places_of(const struct loan_row *row)
{
    return row->length / VIOLA_LOAN_UNIT * viola_count_bits(row->roles) / row->copies *
           PLACES_PER_RUN;
}

static bool is_possible(const struct loan_row *row)
{
    const uint64_t huge = UINT64_C(1) << 56;

    return row->copies >= 2 && row->copies <= MOST_COPIES && row->offset < huge &&
           row->length < huge && (row->offset | row->length) % VIOLA_LOAN_UNIT == 0 &&
           places_of(row);
}

static size_t index_from(const struct loans *loans, uint64_t serial)
{
    size_t low = 0, high = loans->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (loans->all[middle].serial < serial)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct loan *loan_from(const struct store *store, uint64_t serial)
{
    size_t index = index_from(&store->loans, serial);

    return index < store->loans.count ? &store->loans.all[index] : NULL;
}

uint64_t loan_places_used(const struct store *store, const struct loan *loan)
{
    if (loan->serial == store->root.current_loan)
        return min_u64(store->root.next_lent_place, places_of(&loan->row));
    return loan->serial < store->root.current_loan ? places_of(&loan->row) : 0;
}

static void add(struct store *store, uint64_t serial, const struct loan_row *row, uint64_t lsn)
{
    *APPEND(store->loans.all, store->loans.count) = (struct loan){serial, *row, lsn};
    store->loans.recalled_count += row->is_recalled != 0;
}

int loans_load(struct store *store)
{
    union loan_value value;
    int err = 0;

    for (uint64_t key = loan_key(0);
         store_takes_loans(store) && !(err = table_seek(store, TABLE_SPACE, &key, NULL, &value));
         key++) {
        if (!is_possible(&value.row) || key == UINT64_MAX)
            return VIOLA_CORRUPT;
        add(store, key - loan_key(0), &value.row, 0);
    }
    return err == -ENOENT ? 0 : err;
}

static void forget(struct store *store, struct loan *loan)
{
    struct loans *loans = &store->loans;

    loans->recalled_count -= loan->row.is_recalled != 0;
    memmove(loan, loan + 1, (size_t)(loans->all + --loans->count - loan) * sizeof(*loan));
    /* Places that damage has leaked were never dropped. */
    if (!viola_is_recalling(store->node))
        store->root.recalled_places = 0;
}

void loans_note(struct store *store, uint64_t key, const void *value)
{
    struct loans *loans = &store->loans;
    const struct loan_row *row = value;
    uint64_t serial = key - loan_key(0);
    size_t index = index_from(loans, serial);

    if (index == loans->count) {
        if (row && is_possible(row))
            add(store, serial, row, store->is_recovering ? 0 : store->journal.head);
        return;
    }

    struct loan *loan = &loans->all[index];
    if (loan->serial != serial)
        return;
    if (!row) {
        forget(store, loan);
    } else if (row->is_recalled && !loan->row.is_recalled) {
        loan->row.is_recalled = loan->is_just_recalled = true;
        loans->recalled_count++;
        loans->being_recalled = 0;
        store->root.recalled_places += loan_places_used(store, loan);
    }
}

/* The range is cut into cells of one unit, numbered across the roles and then onwards. Each run
 * takes the next cell for each copy. Reads go to the first copy, so the order of the copies
 * rotates. */
struct place loan_place(const struct store *store, const struct loan_row *row, uint64_t index)
{
    unsigned width = viola_count_bits(row->roles);
    uint64_t first = index / PLACES_PER_RUN * row->copies;
    struct place place = {0};

    for (uint64_t copy = 0; copy < row->copies; copy++) {
        uint64_t cell = first + (copy + first / width) % row->copies, roles = row->roles;

        for (uint64_t rank = cell % width; rank; rank--)
            roles &= roles - 1;
        place.addresses[copy] =
            address_of(ROLE_SLOT + viola_lowest_bit(roles),
                       layout_member_offset(store, row->offset + cell / width * VIOLA_LOAN_UNIT));
    }
    return place;
}

/* The dead process may have made places ready before a recall, and recovery may need as many. */
static uint64_t unused_places(const struct store *store, const struct loan *loan)
{
    bool gives = !loan->row.is_recalled || (store->is_recovering && loan->is_just_recalled);

    return gives ? places_of(&loan->row) - loan_places_used(store, loan) : 0;
}

uint64_t loans_unused_places(const struct store *store)
{
    const struct loans *loans = &store->loans;
    uint64_t places = 0;

    for (size_t i = index_from(loans, store->root.current_loan); i < loans->count; i++)
        if (loans->all[i].lsn <= store->journal.durable)
            places += unused_places(store, &loans->all[i]);
    return places;
}

struct provision {
    struct store *store;
    struct place runs[RUNS_PER_PROVISION];
};

static int provision_run(void *context, size_t index)
{
    const struct provision *provision = context;

    return copies_provision(provision->store, &provision->runs[index], VIOLA_LOAN_UNIT);
}

int loans_provision(struct store *store)
{
    const struct loan *loan = loan_from(store, store->root.current_loan);
    struct provision provision = {store};

    while (loan && !unused_places(store, loan))
        loan = loan_from(store, loan->serial + 1);
    if (!loan)
        return 1;

    uint64_t serial = loan->serial, first = loan_places_used(store, loan);
    size_t runs = min_u64(unused_places(store, loan) / PLACES_PER_RUN, RUNS_PER_PROVISION);
    for (size_t i = 0; i < runs; i++)
        provision.runs[i] = loan_place(store, &loan->row, first + i * PLACES_PER_RUN);

    /* Places that are ready count as room, which a crash must not take away. */
    int err = runs ? journal_sync(store, loan->lsn) : VIOLA_CORRUPT;
    if (!err && !store->is_read_only)
        err = viola_parallel(runs, provision_run, &provision);
    if (err)
        return err;
    store->root.recalled_places += loan->row.is_recalled ? runs * PLACES_PER_RUN : 0;
    store->root.current_loan = serial;
    store->root.next_lent_place = first + runs * PLACES_PER_RUN;
    for (size_t i = runs * PLACES_PER_RUN; i--;) {
        struct place place = provision.runs[i / PLACES_PER_RUN];

        for (size_t copy = 0; copy < MOST_COPIES && place.addresses[copy]; copy++)
            place.addresses[copy] += i % PLACES_PER_RUN;
        places_push(&store->places.ready, place);
    }
    return 0;
}

bool loans_use_role(const struct store *store, unsigned role)
{
    for (size_t i = 0; i < store->loans.count; i++)
        if (store->loans.all[i].row.roles & viola_bit(role))
            return true;
    return false;
}

bool viola_takes_loans(struct viola_node *node)
{
    return store_takes_loans(store_of(node));
}

static struct loan_row row_of(const struct viola_loan *loan)
{
    return (struct loan_row){loan->offset, loan->length, loan->roles, loan->copies};
}

uint64_t viola_loan_pages(const struct viola_loan *loan)
{
    struct loan_row row = row_of(loan);

    return is_possible(&row) ? places_of(&row) : 0;
}

bool viola_loan_at(struct viola_node *node, size_t index, struct viola_loan *loan)
{
    const struct loans *loans = &store_of(node)->loans;

    if (index >= loans->count)
        return false;

    const struct loan_row *row = &loans->all[index].row;
    *loan =
        (struct viola_loan){row->offset, row->length, row->roles, row->copies, row->is_recalled};
    return true;
}

static int save(struct store *store, uint64_t serial, struct loan_row row)
{
    union loan_value value = {0};
    struct transaction transaction;

    value.row = row;
    transaction_begin(&transaction, store);
    transaction_put(&transaction, TABLE_SPACE, &(uint64_t){loan_key(serial)}, &value);
    return transaction_commit(&transaction, VIOLA_UNORDERED);
}

static bool lies_on_members(const struct store *store, const struct loan_row *row)
{
    for (size_t slot = 0; slot < store->member_count; slot++)
        if ((slot_role_bit(&store->member_table.slots[slot]) & row->roles) &&
            row->offset + row->length > layout_usable(store, store->root.members[slot].size))
            return false;
    return !(row->roles & ~store->member_table.roles);
}

int viola_lend(struct viola_node *node, const struct viola_loan *loan)
{
    struct store *store = store_of(node);
    struct loans *loans = &store->loans;
    struct loan_row row = row_of(loan);

    if (!store_takes_loans(store) || !is_possible(&row) || !lies_on_members(store, &row) ||
        !is_all_zero(loan->reserved, sizeof(loan->reserved)))
        return -EINVAL;
    if (store->label.layer_version < store->schema.version)
        return -EROFS;
    /* A page may come to lie where the layer has last written. */
    for (size_t slot = 0; slot < store->member_count; slot++)
        recent_forget_last_write(store, slot);
    mutex_lock(&loans->lending);
    uint64_t last = loans->count ? loans->all[loans->count - 1].serial : 0;
    int err = save(store, max_u64(last, store->root.current_loan) + 1, row);
    mutex_unlock(&loans->lending);
    return err;
}

int viola_sync_table_room(struct viola_node *node)
{
    struct store *store = store_of(node);
    const struct loans *loans = &store->loans;
    int err = store->places.discarded || store->places.discarded_before ? checkpoint(store) : 0;

    if (err || !loans->count)
        return err;
    err = journal_sync(store, loans->all[loans->count - 1].lsn);
    /* A fixed page is written to every holder, so a first loan is used before those run out. */
    if (!err && loans->count && loans->all[0].serial > store->root.current_loan) {
        mutex_lock(&store->journal.committing);
        err = loans_provision(store);
        mutex_unlock(&store->journal.committing);
    }
    return err < 0 ? err : 0;
}

int viola_recall(struct viola_node *node, size_t index)
{
    struct store *store = store_of(node);

    if (index >= store->loans.count)
        return -ENOENT;

    struct loan loan = store->loans.all[index];
    if (loan.row.is_recalled)
        return 0;
    if (viola_table_room(node) < places_of(&loan.row))
        return -ENOSPC;
    /* The layer must not promise this room to others while the commit waits. */
    store->loans.being_recalled = places_of(&loan.row);
    loan.row.is_recalled = true;

    int err = save(store, loan.serial, loan.row);
    store->loans.being_recalled = 0;
    return err;
}
