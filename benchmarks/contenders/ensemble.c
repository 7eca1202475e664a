/* Trajectories side by side, in loops that gcc vectorises with glibc's vector libm.
 *
 * problem.h, written by c_vector.py, gives the sizes, the precisions and the step.
 */
#include <stdint.h>
#include <tgmath.h>

#include "problem.h"

#if NOISE_BITS == 64 /* xoshiro256++ */
typedef double noise;
typedef uint64_t word;
typedef int64_t signed_word;
enum { SHIFT = 17, TURN = 45, MIX = 23 };
#else /* xoshiro128++ */
typedef float noise;
typedef uint32_t word;
typedef int32_t signed_word;
enum { SHIFT = 9, TURN = 11, MIX = 7 };
#endif

#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)
#define ALIGNED static _Alignas(64)

/* gcc would fuse a sine and a cosine into sincos, which it cannot vectorise. */
#undef cos
#define cos(a) sin((a) + (__typeof__(a))M_PI_2)

ALIGNED word state[4][LANES];
ALIGNED noise normals[2 * NORMALS][LANES];
ALIGNED real x[DIMENSION][LANES], total[LANES], weight[LANES];

static inline word rotate(word bits, int count) {
    return bits << count | bits >> (NOISE_BITS - count);
}

static inline word draw(int i) {
    word s0 = state[0][i], s1 = state[1][i], s2 = state[2][i] ^ s0, s3 = state[3][i];
    word result = rotate(s0 + s3, MIX) + s0;
    s3 ^= s1;
    state[0][i] = s0 ^ s3;
    state[1][i] = s1 ^ s2;
    state[2][i] = s2 ^ s1 << SHIFT;
    state[3][i] = rotate(s3, TURN);
    return result;
}

/* Uniform on (0, 1]. */
static inline noise uniform(int i) {
#if NOISE_BITS == 64 /* AVX2 cannot convert 64-bit integers. */
    union { word bits; noise value; } u = {draw(i) >> 12 | 0x3FF0000000000000};
    return 2 - u.value;
#else
    return (signed_word)(draw(i) >> 1 | 1) * 0x1p-31f;
#endif
}

static inline real sign(int i) { return (signed_word)draw(i) < 0 ? -1 : 1; }

/* Box-Muller, for two steps. A call spills every vector register, so each has a loop of its own. */
static void fill_normals(void) {
    for (int row = 0; row < 2 * NORMALS; row += 2) {
        noise *first = normals[row], *second = normals[row + 1];
        EACH_LANE {
            first[i] = uniform(i);
            second[i] = (noise)(2 * M_PI) * uniform(i);
        }
        EACH_LANE first[i] = sqrt(-2 * log(first[i]));
        EACH_LANE {
            noise radius = first[i], angle = second[i];
            first[i] = radius * cos(angle);
            second[i] = radius * sin(angle);
        }
    }
}

#ifdef PRINTED_STEP
static inline void take_step(noise (*g)[LANES]) {
    EACH_LANE { PRINTED_STEP }
}
#else /* The chain of rotors. */
static inline void take_step(noise (*g)[LANES]) {
    ALIGNED real sines[DIMENSION + 1][LANES];
    for (int k = 1; k < DIMENSION; k++) EACH_LANE {
        real bond = x[k][i] - x[k - 1][i];
        sines[k][i] = sin(bond);
        total[i] += cos(bond);
    }
    for (int k = 0; k < DIMENSION; k++) EACH_LANE {
        real force = sines[k + 1][i] - sines[k][i];
        weight[i] += force * g[k][i];
        x[k][i] += (real)PULL * force + (real)KICK * g[k][i];
    }
}
#endif

static uint64_t split_mix(uint64_t *counter) {
    uint64_t z = *counter += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return z ^ z >> 31;
}

void simulate(int64_t steps, uint64_t seed, double sums[2][BATCH]) {
    for (int first = 0; first < BATCH; first += LANES) {
        for (int row = 0; row < 4; row++)
            for (int i = 0; i < LANES; i++) state[row][i] = split_mix(&seed);
        for (int k = 0; k < DIMENSION; k++) EACH_LANE x[k][i] = PERIOD * uniform(i);
        EACH_LANE total[i] = weight[i] = 0;
        for (int64_t block = 0; block < steps / BLOCK; block++) {
            for (int k = 0; k < DIMENSION; k++)
                EACH_LANE x[k][i] -= (real)PERIOD * rint(x[k][i] * (real)(1 / PERIOD));
            for (int pair = 0; pair < BLOCK / 2; pair++) {
                fill_normals();
                take_step(normals);
                take_step(normals + NORMALS);
            }
        }
        EACH_LANE {
            sums[0][first + i] = total[i];
            sums[1][first + i] = weight[i];
        }
    }
}
