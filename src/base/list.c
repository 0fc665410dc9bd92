/* list.c: doubly linked lists. */
#include "base/list.h"

static void move_first(struct list *from, struct list *to)
{
    struct link *link = from->first;

    list_remove(from, link);
    list_append(to, link);
}

static struct list merge(struct list early, struct list late, link_order *precedes)
{
    struct list merged = {0};

    while (early.first || late.first) {
        bool takes_late = !early.first || (late.first && precedes(late.first, early.first));

        move_first(takes_late ? &late : &early, &merged);
    }
    return merged;
}

/* `runs[n]` is empty or holds 2^n links in order, like a digit of a binary counter. */
void list_sort(struct list *list, link_order *precedes)
{
    struct list runs[48] = {0};

    while (list->first) {
        struct list carry = {0};
        size_t n = 0;

        move_first(list, &carry);
        for (; runs[n].first; n++) {
            carry = merge(runs[n], carry, precedes);
            runs[n] = (struct list){0};
        }
        runs[n] = carry;
    }
    for (size_t n = 0; n < COUNT_OF(runs); n++)
        if (runs[n].first)
            *list = merge(runs[n], *list, precedes);
}
