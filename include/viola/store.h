/*
 * viola/store.h: metadata that the engine keeps for a layer, crash-safe.
 *
 * A layer with a `schema` callback has a store. `violactl init` formats it, and the engine has
 * recovered it by the time `open` is called. The layer sees its children with the store's space
 * taken out, and needs no `flush` handler. It also takes the key `metadata = NODE`, which puts the
 * whole store on that node instead. Children must then still be blank, except the first of a
 * VIOLA_TRANSPARENT layer.
 *
 * A committed transaction is seen at once, and survives the death of the daemon. It becomes durable
 * with the node's next flush. Transactions become durable in order, each whole or not at all.
 *
 * Everything here that returns an int may wait, and can fail with the errors of the children:
 * VIOLA_CORRUPT means that all copies of the metadata for this key are damaged.
 */
#ifndef VIOLA_STORE_H
#define VIOLA_STORE_H

#include <viola/job.h>
#include <viola/unverified.h>

#define VIOLA_MAX_TABLES 8
#define VIOLA_MAX_KEY_WORDS 4
#define VIOLA_MAX_VALUE 512

/* An ordered map. A key is an array of `key_words` numbers, compared from the first. */
struct viola_table {
    uint32_t key_words;
    uint32_t value_size;
    /* The table has at most one key for each this many bytes of a child, which sizes the store's
     * space. Zero for a table of a few rows, or with VIOLA_ALLOCATES or VIOLA_LENDS and no
     * `metadata`. */
    uint64_t bytes_per_row;
    uint64_t reserved;
};

enum viola_schema_flag {
    VIOLA_ALLOCATES = 1 << 0, /* uses viola_allocate() */
    VIOLA_RECORDS = 1 << 1,   /* uses viola_record() */
    VIOLA_ELASTIC = 1 << 2,   /* gains a role for each further child in `on`, and can lose them */
    /* Doubt can be resolved only with a whole member in each role. Otherwise the node waits for
     * `violactl accept`, and no member is dropped, so that a late one is still of use. */
    VIOLA_DOUBT_NEEDS_ALL = 1 << 3,
    /* With VIOLA_ELASTIC and `suffices`: a new role has no data, so its member is whole at once. A
     * role goes only when the layer has emptied it; see viola_release_member(). */
    VIOLA_FILLS_ROLES = 1 << 4,
    /* With VIOLA_FILLS_ROLES: the layer uses each member up to that member's own size. A new member
     * that is too small for the role that it would take over gets a new role, and the members of
     * the old role are retired. */
    VIOLA_UNEQUAL = 1 << 5,
    /* The layer lends space to the store for its tables, so `init` sets none aside on the members.
     * See viola/loan.h. Not with VIOLA_ALLOCATES. */
    VIOLA_LENDS = 1 << 6,
};

/* The `schema` callback gets this zeroed. `violactl init` fixes VIOLA_ALLOCATES, VIOLA_RECORDS, the
 * size of the journal, and the shape and room of each table. A later release of the layer may add
 * tables of a few rows. */
struct viola_schema {
    uint32_t version;       /* of the layer's own format; a store of a later one is refused */
    uint32_t flags;         /* enum viola_schema_flag */
    uint64_t hardened_size; /* for viola_hardened(), up to 32 MiB */
    struct viola_table tables[VIOLA_MAX_TABLES];
    uint64_t timeout; /* after which a member that hangs is dropped, or zero for never */
    /* For a layer whose commits are many for the size of one child: the journal is sized as if the
     * children were this many times larger. Zero is one. */
    uint64_t journal_scale;
    uint64_t reserved[6];
};

/* The `version` that the store was formatted with, or last raised to. */
VIOLA_API uint32_t viola_stored_version(struct viola_node *node);

/* Raises the stored version to the schema's, durably, so that earlier releases of the layer refuse
 * the store. Call this from a job, before the first write that they would misread. Returns -EROFS
 * while `violactl restart` can still go back to an earlier release. */
VIOLA_API int viola_raise_version(struct viola_node *node);

/* Whether a layer with a VIOLA_MEMBERS key has a store. It has none if the key is not given. It
 * also has none if the key's nodes fail or do not open while the first child is VIOLA_WATCHED; the
 * store then loses that lien. */
VIOLA_API bool viola_has_store(const struct viola_node *node);

/* For a layer with a VIOLA_MEMBERS key, when a member fails: the engine stops writing and flushing
 * the store, and every commit fails. The next `apply` opens the node again. */
VIOLA_API void viola_abandon_store(struct viola_node *node);

/* Tables. `table` is an index into the schema. */

/* Reads a row. Returns -ENOENT, and a value of zeroes, if the key is absent. */
VIOLA_API int viola_get(struct viola_node *node, unsigned table, const uint64_t *key, void *value);

/* Moves `key` up to the first one that exists, or returns -ENOENT. It reads nothing beyond the key
 * `last`, unless that is NULL. After VIOLA_CORRUPT, `key` is past the damage, or all ones if
 * nothing is. */
VIOLA_API int viola_seek(struct viola_node *node, unsigned table, uint64_t *key,
                         const uint64_t *last, void *value);

/* Objects: named values of up to VIOLA_MAX_OBJECT bytes, for a layer to load in `open`. A name has
 * at most 32 bytes. An object that is absent reads as zeroes, with -ENOENT. */
#define VIOLA_MAX_OBJECT 256
VIOLA_API int viola_get_object(struct viola_node *node, const char *name, void *data, size_t size);

/* Transactions. A transaction lives on its caller's stack, and holds no lock or other resource
 * until it is committed. */
struct viola_transaction {
    uint64_t engine[528];
};

/* A transaction takes this many changes, and this many bytes of keys and values. With more, its
 * commit fails with -E2BIG. */
#define VIOLA_MAX_CHANGES 32
#define VIOLA_MAX_CHANGED_BYTES 3584

/* These functions copy their arguments and cannot fail; viola_commit() reports any mistake. To
 * abandon a transaction, do not commit it. */
VIOLA_API void viola_begin(struct viola_node *node, struct viola_transaction *transaction);
VIOLA_API void viola_put(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
                         const void *value);
VIOLA_API void viola_delete(struct viola_transaction *transaction, unsigned table,
                            const uint64_t *key);
VIOLA_API void viola_put_object(struct viola_transaction *transaction, const char *name,
                                const void *data, size_t size);

/* These change part of a value. An absent value counts as zeroes, and one that becomes all zeroes
 * is deleted. Bit 0 is the lowest of the first byte. */
VIOLA_API void viola_patch(struct viola_transaction *transaction, unsigned table,
                           const uint64_t *key, size_t offset, const void *data, size_t length);
VIOLA_API void viola_set_bits(struct viola_transaction *transaction, unsigned table,
                              const uint64_t *key, size_t first, size_t count, bool value);

/* Adds to the uint64_t at this offset of a value, so that commits need no order among them. */
VIOLA_API void viola_add(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
                         size_t offset, int64_t amount);

enum viola_commit_flag {
    /* The transaction describes no data, or only data under an intent or a record. Without this
     * flag, it becomes durable only after every finished write to the children, which costs a
     * second flush. */
    VIOLA_UNORDERED = 1 << 0,
    /* The transaction is durable on return. If only the flush fails, it is still committed. */
    VIOLA_DURABLE = 1 << 1,
};

/* Commits a transaction. Returns -ENOSPC if the tables cannot grow; deleting and overwriting rows
 * still work then. */
VIOLA_API int viola_commit(struct viola_transaction *transaction, uint32_t flags);

/* A transaction of one viola_put_object(). */
VIOLA_API int viola_save_object(struct viola_node *node, const char *name, const void *data,
                                size_t size, uint32_t flags);

/* For a layer that must go on without a change that VIOLA_CORRUPT has prevented. A good copy of the
 * row could turn up later, and would lack that change. This makes the damage permanent, durably,
 * and then returns VIOLA_CORRUPT. It returns zero instead if the row can be read by now. */
VIOLA_API int viola_give_up_row(struct viola_node *node, unsigned table, const uint64_t *key);

/* Without VIOLA_ALLOCATES: the pages of 4096 bytes by which the tables can still grow. A commit
 * that inserts needs about a hundred of them to be left. */
VIOLA_API uint64_t viola_table_room(struct viola_node *node);

/* Makes every commit and every write to the children durable. */
VIOLA_API int viola_sync(struct viola_node *node);

/* Reads every copy of all metadata at the job's pace, and repairs what it can. Adds the pages that
 * it cannot to `damaged`. -ECANCELED if the job must return. */
VIOLA_API int viola_scrub_metadata(struct viola_node *node, struct viola_job *job,
                                   uint64_t *damaged);

/*
 * Intents, for a layer that overwrites in place. A range that was under an intent when the daemon
 * died or the power failed is in doubt afterwards, until the layer resolves it. Offsets are the
 * layer's own. After a power cut, doubt also covers the surroundings of recent writes.
 */
struct viola_intent {
    uint64_t engine[4];
};

/* The intent is durable on return, which mostly costs nothing. */
VIOLA_API int viola_intent_begin(struct viola_node *node, struct viola_intent *intent,
                                 uint64_t offset, uint64_t length);

/* Ends an intent. Call this once the writes have ended and their transactions are committed. */
VIOLA_API void viola_intent_end(struct viola_node *node, struct viola_intent *intent);

/* Ends an intent whose writes the layer could not commit. The range is then in doubt, as after a
 * crash, until the layer resolves it. This needs no space. */
VIOLA_API void viola_intent_abandon(struct viola_node *node, struct viola_intent *intent);

/* Whether any of the range is in doubt. */
VIOLA_API bool viola_is_in_doubt(struct viola_node *node, uint64_t offset, uint64_t length);

/* Gives the lowest range in doubt, and the bytes in doubt altogether. Zero if there is none. */
VIOLA_API uint64_t viola_doubt(struct viola_node *node, uint64_t *offset, uint64_t *length);

/* Ends all doubt below `end`, once the writes made so far are durable. */
VIOLA_API int viola_resolve_doubt(struct viola_node *node, uint64_t end);

/*
 * Records, for overwrites that must be atomic. After a crash the engine applies the transaction and
 * repeats the writes, or does neither. It may also repeat those of records that have ended, in
 * order, until the next viola_forget_records().
 */
#define VIOLA_MAX_RECORDED (256 * 1024) /* bytes for one member in one record */

struct viola_recorded_write {
    uint32_t slot;
    uint32_t length; /* a multiple of 512 */
    uint64_t offset;
    const void *data;
    uint64_t reserved;
};

/* The structure must not move until viola_record_end(). */
struct viola_record {
    uint64_t engine[8];
};

/* Commits the transaction with a copy of the writes, each of which takes 40 of its bytes. The layer
 * then waits for the record, makes the writes itself, and ends the record. */
VIOLA_API int viola_record(struct viola_transaction *transaction, struct viola_record *record,
                           const struct viola_recorded_write *writes, size_t count);

/* Makes the record durable. If that fails, the transaction is still committed, but the writes are
 * no longer atomic. A layer that can lose members must then not make the writes. */
VIOLA_API int viola_record_wait(struct viola_node *node, struct viola_record *record);
VIOLA_API void viola_record_end(struct viola_node *node, struct viola_record *record);

/* Stops the engine from repeating old records after a crash. Call this, holding no record, before
 * an unrecorded write to a range that a record may have covered. */
VIOLA_API int viola_forget_records(struct viola_node *node);

/* A hint is a number that is written apart from the journal, and not flushed. So it can say what
 * the last flush has made durable, at no further flush. A power cut may leave an earlier one. */
VIOLA_API int viola_write_hint(struct viola_node *node, uint64_t value);

/* The highest hint up to `limit` that any member has, or zero. May wait. */
VIOLA_API uint64_t viola_highest_hint(struct viola_node *node, uint64_t limit);

/* Returns page-aligned memory that survives the daemon, for acknowledged data that no child has
 * yet. The layer's `flush` must write that data out. The memory is zeroed after a clean stop, a
 * power cut, or a member's loss of its cache. Memory that a crash has left keeps its size, whatever
 * the schema says now; `size` receives the size unless it is NULL. A read-only node gets NULL
 * unless a crash has left such memory. */
VIOLA_API void *viola_hardened(struct viola_node *node, size_t *size);

#endif
