/* list.h: intrusive doubly linked lists. A zeroed list is empty. */
#pragma once

#include "base/util.h"

struct link {
    struct link *next, *previous;
};

struct list {
    struct link *first, *last;
};

static inline bool list_is_empty(const struct list *list)
{
    return !list->first;
}

/* A NULL `position` is the front. */
static inline void list_insert_after(struct list *list, struct link *position, struct link *link)
{
    link->previous = position;
    link->next = position ? position->next : list->first;
    *(position ? &position->next : &list->first) = link;
    *(link->next ? &link->next->previous : &list->last) = link;
}

static inline void list_append(struct list *list, struct link *link)
{
    list_insert_after(list, list->last, link);
}

static inline void list_prepend(struct list *list, struct link *link)
{
    list_insert_after(list, NULL, link);
}

static inline void list_remove(struct list *list, struct link *link)
{
    if (list->first == link)
        list->first = link->next;
    else
        link->previous->next = link->next;
    if (link->next)
        link->next->previous = link->previous;
    else
        list->last = link->previous;
}

/* A stable merge sort, which allocates nothing. */
typedef bool link_order(struct link *a, struct link *b);
void list_sort(struct list *list, link_order *precedes);

static inline void *list_item(struct link *link, size_t offset)
{
    return link ? (char *)link - offset : NULL;
}

/* These expect the item's link in a member named `link`. */
#define LIST_ITEM(pointer, type) ((type *)list_item((pointer), offsetof(type, link)))
#define list_first(list, type) LIST_ITEM((list)->first, type)

/* The body may remove the current item, and no other. */
/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define LIST_WALK(type, item, start, step)                                                         \
    for (type *item = LIST_ITEM(start, type), *item##_following;                                   \
         item && (item##_following = LIST_ITEM(item->link.step, type), true);                      \
         item = item##_following)
/* NOLINTEND(bugprone-macro-parentheses) */
#define list_for_each(type, item, list) LIST_WALK(type, item, (list)->first, next)
#define list_for_each_reverse(type, item, list) LIST_WALK(type, item, (list)->last, previous)
