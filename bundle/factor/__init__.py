"""The sparse factor: a multifrontal reduction of weighted equations A x ≈ l to R x = c. It knows rows and fronts.

    points      nodes (photos, cameras, ...)
    [ ▮       | ■   ■        ▪ ]     a track: the rays of one point, two rows each
    [   ▮     |   ■ ■ ■      ▪ ]
    [     ▮   |       ■ ■    ▪ ]
    [         | ▪   ▪          ]     plain rows: any sparse equations on the nodes

Each point is eliminated on its own rows. What remains goes up one tree of fronts, a partition at a time.
"""
