"""GIS files to covariates. The libraries that read them are imported only when a layer is used.

Each line imports only from the lines below it:

    export, recipe      the covariates of a table, and of a model
    read/, measure/     files to layers; layers and places to covariates
    layer               a registered file, which opens its contents on demand
    contents/           an opened file: gridded variables, or features
    info                what is recorded of a file when it is read
    spec, geodesy       what a user may ask; coordinate systems and distances
"""
