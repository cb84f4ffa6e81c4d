#include "data/prepare/layout/words.h"

#include "core/ascii.h"

const char *const ua_split_names[] = {"train", "test", "val", "all", "valid", "validation", NULL};

static bool is_among(const char *text, size_t length, const char *const *words)
{
    for (; *words; words++)
        if (strlen(*words) == length && ua_ascii_same_start(text, *words, length))
            return true;
    return false;
}

#define IS_AMONG(text, length, ...) is_among(text, length, (const char *const[]){__VA_ARGS__, NULL})

ua_data_split ua_split_named(const char *text, size_t length)
{
    return IS_AMONG(text, length, "train", "training")                   ? UA_SPLIT_TRAIN
           : IS_AMONG(text, length, "test", "testing")                   ? UA_SPLIT_TEST
           : IS_AMONG(text, length, "val", "valid", "validation", "dev") ? UA_SPLIT_VAL
                                                                         : UA_SPLIT_NONE;
}

static bool is_small(char c)
{
    return c >= 'a' && c <= 'z';
}

static bool is_letter(char c)
{
    return is_small((char)ua_ascii_lower(c));
}

/* A word also ends where a capital follows a small letter. Any other byte is a word by itself. */
static size_t word_end(const char *text, size_t start, size_t length)
{
    size_t end = start + 1;
    while (end < length && is_letter(text[start]) && is_letter(text[end]) &&
           (is_small(text[end]) || !is_small(text[end - 1])))
        end++;
    return end;
}

ua_data_split ua_split_within(const char *text, size_t length)
{
    for (size_t start = 0, end; start < length; start = end) {
        end = word_end(text, start, length);
        const ua_data_split split = ua_split_named(text + start, end - start);
        if (split != UA_SPLIT_NONE)
            return split;
    }
    return UA_SPLIT_NONE;
}

ua_label ua_split_subject(const char *text, size_t length)
{
    ua_label subject = {""};
    for (size_t start = 0, end, used = 0; start < length; start = end) {
        end = word_end(text, start, length);
        if (end - start < 2 || ua_names_a_wrapper(text + start, end - start) ||
            IS_AMONG(text + start, end - start, "set", "dataset", "split", "img", "image"))
            continue;
        for (size_t i = start; i < end && used + 1 < sizeof subject.text; i++)
            subject.text[used++] = (char)ua_ascii_lower(text[i]);
    }
    return subject;
}

bool ua_names_a_shard(const char *stem)
{
    size_t start = strlen(stem);
    while (start > 0 && stem[start - 1] >= '0' && stem[start - 1] <= '9')
        start--;
    const size_t digits = strlen(stem + start);
    const bool is_wordnet_id = *stem == 'n' && start == 1 && digits == 8; /* ImageNet's classes */
    if (digits == 0 || is_wordnet_id || ua_ascii_contains(stem, "class") ||
        ua_ascii_contains(stem, "label"))
        return false;
    return digits >= 3 || (start > 0 && strchr("-_.", stem[start - 1])) ||
           IS_AMONG(stem, start, "shard", "part", "chunk", "batch", "data", "images") ||
           ua_split_named(stem, start) != UA_SPLIT_NONE;
}

bool ua_names_a_wrapper(const char *text, size_t length)
{
    return IS_AMONG(text, length, "images", "imgs", "data", "unknown", "unlabeled", "unlabelled") ||
           ua_split_within(text, length) != UA_SPLIT_NONE;
}

bool ua_has_ending(const char *name, const char *const *endings)
{
    const char *dot = strrchr(name, '.');
    return dot && is_among(dot, strlen(dot), endings);
}

bool ua_is_array_name(const char *name)
{
    return ua_has_ending(
        name, (const char *const[]){".npy", ".npz", ".pt", ".pth", ".safetensors", NULL});
}
