/* bitmap.c: tables that hold one long bitmap for each slot. A row that is absent is all zeroes. */
#include "store/journal/transaction.h"

static bool has_bit(const uint8_t *row, uint64_t bit)
{
    return row[bit % BITMAP_ROW_BITS / 8] >> bit % 8 & 1;
}

void bitmap_change(struct transaction *transaction, unsigned table, size_t slot, struct span bits,
                   bool value)
{
    uint8_t code = value ? OPERATION_SET_BITS : OPERATION_CLEAR_BITS;

    while (bits.start < bits.end && !transaction->is_too_large) {
        uint64_t key = bitmap_key(slot, bits.start / BITMAP_ROW_BITS);
        uint16_t first = bits.start % BITMAP_ROW_BITS;
        uint16_t count = (uint16_t)min_u64(bits.end - bits.start, BITMAP_ROW_BITS - first);

        transaction_add(transaction, (struct operation){code, (uint8_t)table, 0, first, count},
                        &key, NULL);
        bits.start += count;
    }
}

int bitmap_contains(struct store *store, unsigned table, size_t slot, struct span bits, bool value)
{
    for (uint64_t bit = bits.start; bit < bits.end;) {
        uint64_t key = bitmap_key(slot, bit / BITMAP_ROW_BITS);
        uint8_t row[BITMAP_ROW_BYTES];
        int err = table_get(store, table, &key, row);

        if (err && err != -ENOENT)
            return err;
        do
            if (has_bit(row, bit) == value)
                return 1;
        while (++bit < bits.end && bit % BITMAP_ROW_BITS);
    }
    return 0;
}

int bitmap_find_run(struct store *store, unsigned table, size_t slot, struct span bits,
                    struct span *run)
{
    for (uint64_t bit = bits.start; bit < bits.end;) {
        uint64_t key = bitmap_key(slot, bit / BITMAP_ROW_BITS);
        uint8_t row[BITMAP_ROW_BYTES];
        int err = table_seek(store, table, &key, NULL, row);

        if (err || key > bitmap_key(slot, (bits.end - 1) / BITMAP_ROW_BITS))
            return err ? err : -ENOENT;
        bit = max_u64(bit, (key - bitmap_key(slot, 0)) * BITMAP_ROW_BITS);

        uint64_t limit = min_u64(align_up(bit + 1, BITMAP_ROW_BITS), bits.end);
        while (bit < limit && !has_bit(row, bit))
            bit++;
        run->start = bit;
        while (bit < limit && has_bit(row, bit))
            bit++;
        run->end = bit;
        if (run->start < run->end)
            return 0;
    }
    return -ENOENT;
}
