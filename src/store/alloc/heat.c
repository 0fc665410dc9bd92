/* heat.c: remembers which regions have been moved, for as long as clients keep writing to them. */
#include "store/alloc/heat.h"

static struct heat_word *word_of(struct heat *heat, uint64_t region)
{
    return &heat->words[hash_region(region) % HEAT_WORDS];
}

static void age(struct heat_word *word)
{
    uint64_t period = viola_now() / HEAT_PERIOD;

    if (period != word->period)
        *word = (struct heat_word){word->index, period, 0,
                                   period == word->period + 1 ? word->recent : 0};
}

static bool has_region(const struct heat_word *word, uint64_t region)
{
    return word->index == region / 64 && (word->recent | word->earlier) & viola_bit(region % 64);
}

void heat_note_move(struct heat *heat, uint64_t region)
{
    struct heat_word *word = word_of(heat, region);

    if (word->index != region / 64)
        *word = (struct heat_word){region / 64};
    age(word);
    word->recent |= viola_bit(region % 64);
}

void heat_note_write(struct heat *heat, uint64_t region)
{
    if (heat_is_hot(heat, region))
        word_of(heat, region)->recent |= viola_bit(region % 64);
}

/* The first test spares most writes a look at the clock. */
bool heat_is_hot(struct heat *heat, uint64_t region)
{
    struct heat_word *word = word_of(heat, region);

    if (!has_region(word, region))
        return false;
    age(word);
    return has_region(word, region);
}
