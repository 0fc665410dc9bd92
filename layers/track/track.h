/* track.h: the state of a track node. */
#pragma once

#include <viola/layer.h>

#define MOST_MARKS 256
#define LONGEST_NAME 64

enum table {
    STAMPS,
    MARKS,
};

/* A row of MARKS, whose key is the epoch. */
struct mark {
    uint32_t epoch;
    char name[LONGEST_NAME + 4];
};

struct track {
    uint64_t granularity;

    uint32_t epoch; /* of the newest mark, even if that has been removed */
    uint32_t lost;  /* for the marks up to this epoch, everything has changed */
    struct mark marks[MOST_MARKS];
    const char *name_items[MOST_MARKS];
    struct viola_list names; /* also counts the marks */
};

/* marks.c. marks_load() and marks_lose_track() may wait. */
int marks_load(struct viola_node *node);

/* Durably makes the whole child count as changed since each existing mark. */
int marks_lose_track(struct viola_node *node, const char *cause);
struct mark *marks_find(struct track *track, const char *name);
const char *marks_name(struct viola_node *node, size_t index);
extern const struct viola_verb track_verbs[];
