CREATE TABLE customers (
    id integer NOT NULL PRIMARY KEY,
    name varchar(80) NOT NULL,
    email varchar(120) NOT NULL UNIQUE
);
